"""The user's own commands around a backup."""

import os
import signal
import subprocess
from collections.abc import Iterable, Mapping
from contextlib import suppress

from scheduler.config.model import Config, Hook
from scheduler.errors import BackupdError
from scheduler.system.process import Child
from scheduler.text import format_duration, printable

_SHOWN_OUTPUT_BYTES = 600
_TIME_TO_END_S = 2.0
_NOT_FOR_HOOKS = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "STATE_DIRECTORY")


def run_hook(config: Config, moment: str, hook: Hook, facts: Mapping[str, str]) -> None:
    """Facts reach the hook through its environment, never through its command line."""
    env = {name: value for name, value in os.environ.items() if name not in _NOT_FOR_HOOKS}
    env |= {"BACKUPD_CONFIG": config.path, **facts}
    # The output is kept in memory, since a hook may have to tell of a full disk.
    with open(os.memfd_create("hook-output"), "w+b") as output:
        try:
            child = Child(
                hook.command, stdout=output, stderr=output, env=env, cwd=os.path.dirname(config.path)
            )
        except OSError as error:
            raise BackupdError(
                f"cannot start the {moment} hook {hook.command[0]}: {error.strerror}"
            ) from error
        with child:
            ending = _wait(child, hook.timeout_s)
        if ending:
            output.seek(max(0, output.seek(0, os.SEEK_END) - _SHOWN_OUTPUT_BYTES))
            said = printable(output.read().strip())
            raise BackupdError(f"the {moment} hook {ending}" + (f": {said}" if said else ""))


def run_all_hooks(config: Config, moment: str, hooks: Iterable[Hook], facts: Mapping[str, str]) -> list[str]:
    """For cleaning up: one failure does not stop the rest. Return the failures."""
    failures = []
    for hook in hooks:
        try:
            run_hook(config, moment, hook, facts)
        except BackupdError as error:
            failures.append(str(error))
    return failures


def _wait(child: Child, timeout_s: float) -> str | None:
    try:
        code = child.process.wait(timeout_s)
    except subprocess.TimeoutExpired:
        child.signal_group(signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            child.process.wait(_TIME_TO_END_S)
        child.signal_group(signal.SIGKILL)
        return f"ran past its timeout of {format_duration(timeout_s)}"
    return None if code == 0 else f"exited with {code}" if code > 0 else f"was killed by signal {-code}"
