"""A progress bar on a terminal, and silence elsewhere. With -v, a line for each step instead."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from scheduler.cli.output import print_message, verbosity
from scheduler.text import printable


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float, float | None], None]]:
    """Yield `report(label, done, total)`. A total of None means that it is not known yet."""
    if verbosity().is_verbose:
        yield _step_printer()
        return
    if verbosity().is_quiet or not sys.stderr.isatty():
        yield lambda label, done, total: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    label_column = TextColumn("{task.description}", markup=False)
    columns = (label_column, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        shown = None

        def report(label: str, done: float, total: float | None) -> None:
            nonlocal shown
            if shown != (label, total):  # A task cannot go back to an unknown total, or restart its clock.
                shown = label, total
                for old in bar.task_ids:
                    bar.remove_task(old)
                bar.add_task(printable(label), total=total)
            bar.update(bar.task_ids[0], completed=done)

        yield report


def _step_printer() -> Callable[[str, float, float | None], None]:
    started, last = time.monotonic(), ""

    def report(label: str, done: float, total: float | None) -> None:
        nonlocal last
        if label != last:
            last = label
            print_message(f"{time.monotonic() - started:6.1f} s  {label}", err=True)

    return report
