"""The `backupd` command: finds the subcommand, and turns errors into messages and exit codes."""

import atexit
import gc
import os
import sys
from importlib import import_module

import click

from policies.model import PolicyError
from scheduler.cli.folding import fold
from scheduler.cli.habits import common_options, with_habits
from scheduler.cli.output import fitted, line_width
from scheduler.errors import GUARD_ALARM, BackupdError, UsageError
from scheduler.text import printable

COMMANDS_BY_PURPOSE = {
    "Set up": ("init", "check", "schema", "completion"),
    "Back up": ("run", "backup", "verify", "forget"),
    "Watch": ("status", "list", "du", "history", "plan", "report"),
    "Get data back": ("find", "restore", "cat", "ls", "versions", "diff", "recover"),
    "After an attack": ("bisect", "mark", "unmark", "hold", "release", "resume"),
    "Study policies": ("simulate", "compare", "evaluate", "train"),
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in COMMANDS_BY_PURPOSE.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(f"scheduler.cli.commands.{cmd_name}").command
        return with_habits(cmd_name, command)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except click.BadParameter as error:  # click would print it as one long line.
            message = fitted(f"Error: {error.format_message()}", sys.stderr).removeprefix("Error: ")
            raise click.UsageError(message, error.ctx) from error

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for purpose, names in COMMANDS_BY_PURPOSE.items():
            commands = {name: self.get_command(ctx, name) for name in names}
            with formatter.section(purpose):
                formatter.write_dl(
                    [
                        (name.ljust(10), command.get_short_help_str(66))
                        for name, command in commands.items()
                        if command
                    ]
                )


@click.group(
    cls=LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"]},
    params=[*common_options()],
    epilog="\b\nThe user's config is ~/.config/backupd/backupd.yaml, and the system's is\n"
    "/etc/backupd/backupd.yaml.\nExit codes: 0 done, 1 failed, 2 bad usage or config.\n"
    "`backupd COMMAND --help` has examples.",
)
@click.version_option(package_name="backupd", message="backupd %(version)s")
def cli() -> None:
    """Keep backups on a few devices so that a clean one outlives ransomware."""


def main() -> None:
    # The policies' matrices are tiny: a thread pool would only cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Searching the objects of the imports for cycles, on the way in and out, is a tenth of a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        cli(prog_name="backupd")
    except BackupdError as error:
        _fail(str(error), error.hint, error.exit_code)
    except PolicyError as error:
        _fail(str(error), error.hint, UsageError.exit_code)
    except OSError as error:
        place = f"{printable(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        hint = "this may take root, or another directory" if isinstance(error, PermissionError) else ""
        _fail(f"{place}{error.strerror or error}", hint, BackupdError.exit_code)


def _fail(message: str, hint: str, exit_code: int) -> None:
    lines = [*f"error: {message}".split("\n"), *(f"hint: {hint}".split("\n") if hint else ())]
    for line in map(printable, lines):
        # The guard's alarm is long, and is mostly read in a mail from cron.
        is_alarm = message.startswith(GUARD_ALARM)
        click.echo(fold(line, line_width()) if is_alarm else fitted(line, sys.stderr), err=True)
    sys.exit(exit_code)
