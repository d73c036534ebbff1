"""Restores, large files, and the daemon at rest."""

import os
import subprocess
import time
from pathlib import Path

from benchmarks.speed.bench import GIGABYTE, Bench, compared
from benchmarks.speed.edits import edit_inside
from benchmarks.speed.measure import cpu_seconds, loopback_bytes, race, resident_mb, timed
from benchmarks.speed.tools import Backupd, mirror

_IDLE_S = 60


def first(bench: Bench) -> None:
    _first_and_restore(bench, "the tree", bench.source)


def large(bench: Bench) -> None:
    (source := bench.top / "large").mkdir()
    for name in ("one", "two"):
        (source / name).write_bytes(os.urandom(GIGABYTE))
    _first_and_restore(bench, "two 1 GB files", source)
    (source / "two").unlink()
    ours = Backupd(bench.top / "large-ssh", source, bench.servers.place("ssh", "large"))
    timed(ours.next_backup())
    edit_inside(source / "one")
    before = loopback_bytes()
    timed(ours.next_backup())
    sent = loopback_bytes() - before
    bench.say(f"A 4 kB edit in a 1 GB file, over ssh: {sent:,} bytes both ways, {sent / GIGABYTE:.3%} of it.")


def idle(bench: Bench) -> None:
    ours = Backupd(bench.top / "idle", bench.source)
    with subprocess.Popen(ours.command("run"), stdout=subprocess.PIPE, text=True) as daemon:
        next(line for line in daemon.stdout if "backup_finished" in line)
        time.sleep(2)
        before = cpu_seconds(daemon.pid)
        time.sleep(_IDLE_S)
        used_s, size_mb = cpu_seconds(daemon.pid) - before, resident_mb(daemon.pid)
        daemon.terminate()
    bench.say(
        f"The idle daemon after a first backup: {size_mb:.0f} MB, {used_s:.2f} s of CPU in {_IDLE_S} s."
    )


def _first_and_restore(bench: Bench, what: str, source: Path) -> None:
    (top := bench.top / f"first-{source.name}").mkdir()
    rounds = min(bench.options.rounds, 3)
    ours = [Backupd(top / f"backupd-{number}", source) for number in range(rounds)]
    runs = {
        "backupd": lambda n: ours[n].next_backup(),
        "rsync": lambda n: mirror(source, top / f"mirror-{n}"),
    }
    bench.row({"Case": f"First backup of {what}", **compared(race(runs, rounds), ["rsync"])})
    runs = {
        "backupd": lambda n: ours[n].command("restore", "--to", top / f"restored-{n}"),
        "rsync": lambda n: mirror(top / f"mirror-{n}", top / f"copied-{n}"),
    }
    bench.row({"Case": f"Checked restore of {what}", **compared(race(runs, rounds), ["rsync"])})
