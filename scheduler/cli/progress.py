"""A progress bar on a terminal, and silence elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from scheduler.text import printable


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float, float | None], None]]:
    """Yield `report(label, done, total)`. A total of None means that it is not known yet."""
    if not sys.stderr.isatty():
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
