"""Kills a backup, or a `forget ID`, before its Nth change.

Each line of input is a list of CONFIG, DEVICE, NOW, N and ID in JSON. It is run in a fork of this process,
since starting Python would take longer than the run. The answer is its exit code and its output.
"""

import importlib
import json
import os
import signal
import sys
import tempfile
import traceback

from scheduler.backup.run import Request, run_backup
from scheduler.config.load import load_config
from scheduler.devices.forgetting import find_forgettable, forget
from scheduler.job import Job

LOADED_BY_A_RUN = ("policies.planner", "policies.exposure.learned", "scheduler.stores.tree.draft")
LOCAL_CHANGES = {"os.rename", "os.link", "os.symlink", "os.remove", "os.rmdir", "os.mkdir", "ctypes.dlsym"}


def run_until_killed(config, device, now, doomed_step, forgotten):
    job, steps = Job(load_config(config), lambda: now), 0
    place = job.device(device).location
    is_local = place.is_local and not place.restic

    def take_step():
        nonlocal steps
        steps += 1
        if steps == abs(doomed_step):
            os.kill(os.getpid(), signal.SIGKILL)

    def count_step(event, arguments):
        # restic is started by way of a small Python program.
        is_command = event == "subprocess.Popen" and arguments[0] in ("rsync", "ssh", sys.executable)
        if is_command or (is_local and event in LOCAL_CHANGES and not is_scratch(event, arguments)):
            take_step()

    # A step below zero counts from restic's commit, since the number of calls before that varies.
    starts = ("marking the start", "reading the changed files", f"dropping backups on {device}")
    starts += (f"trying out {device}",)  # A far end of format 1 is tried again, and upgraded by that.
    starts = starts if doomed_step > 0 else ("removing old snapshots",)

    is_armed = False

    def arm(label, done, total):
        nonlocal is_armed
        if is_armed and place.restic and not done:
            take_step()  # restic is started ahead of its work, so its calls alone would leave gaps.
        if label in starts and not is_armed:
            is_armed = True
            sys.addaudithook(count_step)

    with job.writing():
        if forgotten:
            forget(job, find_forgettable(job, [forgotten]), arm)
            os._exit(0)
        run = run_backup(job, Request(device), arm)
    sys.stdout.write(run.error)
    sys.stdout.flush()
    os._exit(0 if run.succeeded else 1)


def is_scratch(event, arguments):
    """A device is changed relative to an open directory. Making or removing a full path is scratch work."""
    return event in ("os.mkdir", "os.rmdir", "os.remove") and os.path.isabs(arguments[0])


def answer(arguments):
    with tempfile.TemporaryFile("w+") as output:
        if (pid := os.fork()) == 0:
            try:
                os.dup2(output.fileno(), sys.stdout.fileno())
                run_until_killed(*arguments)
            except BaseException:
                os.write(output.fileno(), traceback.format_exc().encode())
            os._exit(2)
        exit_code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        output.seek(0)
        return exit_code, output.read()


if __name__ == "__main__":
    for module in LOADED_BY_A_RUN:
        importlib.import_module(module)
    for line in sys.stdin:
        print(json.dumps(answer(json.loads(line))), flush=True)
