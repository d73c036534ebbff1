"""python -m benchmarks.speed --tree DIR [PART...]. It works on a copy of the tree."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cached_property
from pathlib import Path

from benchmarks.speed import tools
from benchmarks.speed.measure import (
    cpu_seconds,
    file_bytes,
    loopback_bytes,
    race,
    resident_mb,
    timed,
    timed_with_peak,
)
from benchmarks.speed.tools import Backupd, Editor
from tests.support.servers import Servers

PARTS = ("local", "ssh", "first", "large", "idle", "scale")
GIGABYTE = 10**9
IDLE_S = 60


class Bench:
    """Nothing is deleted between runs: on ext4 that slows the next file creations, for whoever is next."""

    def __init__(self, top: Path, tree: Path, rounds: int) -> None:
        self.top, self.tree, self.rounds = top, tree, rounds
        (top / "servers").mkdir()
        self.servers = Servers(top / "servers")

    @cached_property
    def source(self) -> Path:
        subprocess.run(["cp", "-a", self.tree, source := self.top / "source"], check=True)
        entries = sum(len(directories) + len(files) for _, directories, files in os.walk(source))
        print(f"The tree has {entries:,} entries and {file_bytes(source) / GIGABYTE:.1f} GB.")
        return source

    def local(self) -> None:
        source, top, edit = self.source, self.top, Editor(self.source)
        ours = Backupd(top / "local", source)
        commands = {"backupd": ours.backup, "rsync": tools.mirror(source, top / "mirror")}
        commands |= {
            it.__name__: it(source, top / it.__name__) for it in (tools.rsnapshot, tools.restic, tools.borg)
        }
        runs = {name: lambda _, command=command: command for name, command in commands.items()}
        race("First backup", runs, 1)
        race("Second backup, 1% changed: the spare tree is built", runs, 1, edit)
        race("1% changed", runs, self.rounds, edit)
        print(f"  The device takes {file_bytes(ours.device) / file_bytes(source):.3f} × the source's space.")
        del runs["rsnapshot"]
        race("Nothing changed", runs, self.rounds)

    def ssh(self) -> None:
        source, edit = self.source, Editor(self.source)
        ours = Backupd(self.top / "ssh", source, self.servers.place("ssh", "device"))
        runs = {
            "backupd": lambda _: ours.backup,
            "rsync": lambda _: tools.ssh_mirror(source, self.servers, "mirror"),
        }
        race("First backup over ssh", runs, 1)
        race("Second backup over ssh, 1% changed: the spare tree is built", runs, 1, edit)
        race("1% changed, over ssh", runs, self.rounds, edit)

    def first(self) -> None:
        self._first_and_restore("tree", self.source)

    def large(self) -> None:
        (source := self.top / "large").mkdir()
        for name in ("one", "two"):
            (source / name).write_bytes(os.urandom(GIGABYTE))
        self._first_and_restore("large files", source)
        (source / "two").unlink()
        ours = Backupd(self.top / "large-ssh", source, self.servers.place("ssh", "large"))
        timed(ours.backup)
        tools.edit_inside(source / "one")
        before = loopback_bytes()
        timed(ours.backup)
        sent = loopback_bytes() - before
        print(
            f"\nA 4 kB edit in a 1 GB file, over ssh: {sent:,} bytes both ways, {sent / GIGABYTE:.3%} of it."
        )

    def _first_and_restore(self, what: str, source: Path) -> None:
        (top := self.top / f"first-{source.name}").mkdir()
        rounds = min(self.rounds, 3)
        ours = [Backupd(top / f"backupd-{number}", source) for number in range(rounds)]
        runs = {
            "backupd": lambda n: ours[n].backup,
            "rsync": lambda n: tools.mirror(source, top / f"mirror-{n}"),
        }
        race(f"First backup, {what}", runs, rounds)
        runs = {
            "backupd": lambda n: ours[n].command("restore", "--to", top / f"restored-{n}"),
            "rsync": lambda n: tools.mirror(top / f"mirror-{n}", top / f"copied-{n}"),
        }
        race(f"Full restore, {what}", runs, rounds)

    def idle(self) -> None:
        ours = Backupd(self.top / "idle", self.source)
        with subprocess.Popen(ours.command("run"), stdout=subprocess.PIPE, text=True) as daemon:
            next(line for line in daemon.stdout if "backup_finished" in line)
            time.sleep(2)
            before = cpu_seconds(daemon.pid)
            time.sleep(IDLE_S)
            used, size_mb = cpu_seconds(daemon.pid) - before, resident_mb(daemon.pid)
            daemon.terminate()
        print(f"\nThe idle daemon after a first backup: {size_mb:.0f} MB, {used:.2f} s of CPU in {IDLE_S} s.")
        timed(ours.command("backup"))
        runs = {"backupd": lambda _: ours.command("status"), "python": lambda _: [sys.executable, "-c", ""]}
        medians = race("status", runs, 21)
        print(f"  It takes {1000 * (medians['backupd'] - medians['python']):.0f} ms more than a bare Python.")

    def scale(self) -> None:
        per_entry = []
        for entries in (100_000, 1_000_000):
            tools.generate_tree(source := self.top / f"generated-{entries}", entries)
            ours, edit, results = Backupd(self.top / f"scale-{entries}", source), Editor(source), []
            for _ in range(2 + min(self.rounds, 3)):
                results.append(timed_with_peak(ours.backup))
                edit()
            later = statistics.median(it[0] for it in results[2:]), max(it[1] for it in results[2:])
            rows = {"first": results[0], "second": results[1], "1% changed": later}
            per_entry.append({name: row[0] / entries for name, row in rows.items()})
            print(f"\n{entries:,} entries")
            for name, (seconds, peak_mb) in rows.items():
                ratio = per_entry[-1][name] / per_entry[0][name]
                print(
                    f"  {name:10} {seconds:7.2f} s  {peak_mb:4.0f} MB  {ratio:.2f} × the time per entry",
                    flush=True,
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tree", type=Path, required=True, help="a real tree of at least 100,000 entries")
    parser.add_argument("--work", default="/var/tmp", help="on the filesystem to measure; needs much room")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--keep", action="store_true", help="leave all that was written")
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="PART", help=", ".join(PARTS))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    top = Path(tempfile.mkdtemp(prefix="backupd-speed-", dir=options.work))
    bench = Bench(top, options.tree, options.rounds)
    try:
        for part in options.parts:
            getattr(bench, part)()
    finally:
        bench.servers.stop()
        if not options.keep:
            shutil.rmtree(top)


main()
