"""What the parts of one run share."""

import argparse
import os
import platform
import statistics
import subprocess
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

from benchmarks.speed.measure import file_bytes
from tests.support.servers import Servers

GIGABYTE = 10**9


class Bench:
    """Nothing is deleted between runs: on ext4 that slows the next file creations, for whoever is next."""

    def __init__(self, top: Path, options: argparse.Namespace) -> None:
        self.top, self.options = top, options
        (top / "servers").mkdir()
        self.servers = Servers(top / "servers")
        self._columns: list[str] = []

    @cached_property
    def source(self) -> Path:
        return self._copy(self.options.tree, "source", "The tree")

    @cached_property
    def small_source(self) -> Path:
        """On a large tree, the round trips would be lost among the files."""
        small = self.options.small_tree
        return self._copy(small, "small-source", "The small tree") if small else self.source

    def _copy(self, tree: Path, name: str, title: str) -> Path:
        subprocess.run(["cp", "-aT", tree, source := self.top / name], check=True)
        entries = sum(len(directories) + len(files) for _, directories, files in os.walk(source))
        size = f"{entries:,} entries and {file_bytes(source) / GIGABYTE:.1f} GB"
        self.say(f"{title} has {size}. Python is {platform.python_version()}.")
        return source

    def max_backups(self, default: int) -> int:
        return self.options.max_backups or default

    def say(self, text: str) -> None:
        print(f"\n{text}", flush=True)
        self._columns = []

    def row(self, cells: Mapping[str, object]) -> None:
        """Each is printed at once, so a run that is cut short is of use. Other columns begin a new table."""
        if list(cells) != self._columns:
            self._columns = list(cells)
            print(f"\n| {' | '.join(cells)} |\n{'|---' * len(cells)}|")
        print(f"| {' | '.join(map(str, cells.values()))} |", flush=True)


def compared(times: Mapping[str, Sequence[float]], tools: Sequence[str]) -> dict[str, object]:
    """The cells for these tools: the median, and in brackets backupd's as a share of it."""
    medians = {name: statistics.median(found) for name, found in times.items()}
    cells = {"Runs": len(times["backupd"]), "backupd": f"**{medians['backupd']:.2f} s**"}
    for name in tools:
        cells[name] = (
            f"{medians[name]:.2f} s ({medians['backupd'] / medians[name]:.2f})" if name in times else ""
        )
    return cells
