"""The `backupd` command: finds the subcommand, and turns errors into messages and exit codes."""

import atexit
import gc
import os
import sys
from importlib import import_module

import click

from policies.model import PolicyError
from scheduler.errors import BackupdError, UsageError
from scheduler.text import printable

COMMANDS_BY_PURPOSE = {
    "Set up": ("init", "check", "schema", "completion"),
    "Back up": ("run", "backup", "verify"),
    "Watch": ("status", "history", "plan", "report"),
    "Get data back": ("restore", "ls", "diff", "versions", "recover"),
    "After an attack": ("bisect", "hold", "release", "resume"),
    "Study policies": ("simulate", "compare", "evaluate", "train"),
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in COMMANDS_BY_PURPOSE.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(f"scheduler.cli.commands.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for purpose, names in COMMANDS_BY_PURPOSE.items():
            commands = {name: self.get_command(ctx, name) for name in names}
            with formatter.section(purpose):
                formatter.write_dl(
                    [(name.ljust(10), it.get_short_help_str(66)) for name, it in commands.items() if it]
                )


@click.group(
    cls=LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done, 1 failed, 2 bad usage or config. `backupd COMMAND --help` has examples.",
)
@click.option(
    "-c",
    "--config",
    type=click.Path(dir_okay=False),
    metavar="FILE",
    help="Default: $BACKUPD_CONFIG, ~/.config/backupd/backupd.yaml, /etc/backupd/backupd.yaml.",
)
@click.version_option(package_name="backupd", message="backupd %(version)s")
@click.pass_context
def cli(ctx: click.Context, config: str | None) -> None:
    """Keep backups on a few devices so that a clean one outlives ransomware."""
    ctx.obj = config


def main() -> None:
    # The policies' matrices are tiny: a thread pool would only cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Searching the objects of the imports for cycles, on the way in and out, is a tenth of a short command.
    gc.set_threshold(50_000)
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
    for label, text in (("error", message), ("hint", hint)):
        if text:
            click.echo(f"{label}: " + "\n".join(map(printable, text.split("\n"))), err=True)
    sys.exit(exit_code)
