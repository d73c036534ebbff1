"""The options that every command takes, before or after its name: -c, -q and -v."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import wraps
from typing import Any, TextIO

import click

from scheduler.cli.folding import HelpFormatter
from scheduler.cli.output import fitted, verbosity

# These print what they did or found, in sentences. What the others print is the answer that was asked for.
_REPORTING = {
    *("init", "check", "backup", "verify", "forget", "status", "restore", "recover"),
    *("bisect", "mark", "unmark", "hold", "release", "resume"),
}
_FLAGS_THAT_ASK = ("as_json", "dry_run")


class _Context(click.Context):
    formatter_class = HelpFormatter


def common_options() -> list[click.Option]:
    config_help = "The config. Default: $BACKUPD_CONFIG, the user's, or the system's."
    return [
        click.Option(
            ["-c", "--config"],
            type=click.Path(readable=False),
            metavar="FILE",
            expose_value=False,
            callback=_note_config,
            help=config_help,
        ),
        _flag(["-q", "--quiet"], "Say nothing unless something is wrong, as for cron."),
        _flag(["-v", "--verbose"], "Name each step, on standard error."),
    ]


def with_habits(name: str, command: click.Command) -> click.Command:
    """Adds the options to a command, and makes its output obey them. A second call changes nothing."""
    if command.callback and not any(param.name == "quiet" for param in command.params):
        command.context_class = _Context
        command.params += common_options()
        command.callback = _obeying(name, command.callback)
    return command


def _flag(names: list[str], meaning: str) -> click.Option:
    return click.Option(names, is_flag=True, expose_value=False, callback=_note_flag, help=meaning)


def _note_config(context: click.Context, param: click.Parameter, path: str | None) -> None:
    if isinstance(path, str):
        context.find_root().obj = path


def _note_flag(context: click.Context, param: click.Parameter, is_set: bool) -> None:
    wanted = verbosity()
    wanted.is_quiet |= is_set and param.name == "quiet"
    wanted.is_verbose |= is_set and param.name == "verbose"
    if wanted.is_quiet and wanted.is_verbose:
        raise click.UsageError("give -q or -v, not both")


def _obeying(name: str, callback: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(callback)
    def run(**arguments: Any) -> Any:
        if name == "run" and verbosity().is_quiet:
            _log_only_trouble()
        if name not in _REPORTING or any(map(arguments.get, _FLAGS_THAT_ASK)):
            return callback(**arguments)
        with _reporting(is_one_line=bool(arguments.get("check"))):  # Nagios reads only the first line.
            return callback(**arguments)

    return run


@contextmanager
def _reporting(is_one_line: bool) -> Iterator[None]:
    """With -q the report is kept back, and shown after all if something went wrong."""
    report, has_failed = _Report(sys.stdout, verbosity().is_quiet, is_one_line), True
    try:
        with redirect_stdout(report):
            yield
        has_failed = False
    except SystemExit as ending:
        has_failed = bool(ending.code)
        raise
    finally:
        if has_failed or verbosity().has_shown_trouble:
            report.release()


class _Report(io.TextIOBase):
    """Standard output, with each line fitted to the terminal."""

    def __init__(self, stream: TextIO, is_kept_back: bool, is_one_line: bool) -> None:
        self._stream = stream
        self._is_kept_back = is_kept_back
        self._is_one_line = is_one_line
        self._kept: list[str] = []

    def write(self, text: str) -> int:
        lines = text.split("\n")
        self._kept.append(
            text if self._is_one_line else "\n".join(fitted(line, self._stream) for line in lines)
        )
        if not self._is_kept_back:
            self.release()
        return len(text)

    def release(self) -> None:
        kept, self._kept = "".join(self._kept), []
        self._stream.write(kept)
        self._stream.flush()

    def isatty(self) -> bool:
        return self._stream.isatty()


def _log_only_trouble() -> None:
    import structlog

    class TroubleLogger(structlog.PrintLogger):
        def info(self, message: str) -> None:
            pass

    structlog.configure(logger_factory=lambda *names: TroubleLogger())
