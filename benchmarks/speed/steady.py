"""A nightly backup for many simulated days, with each tool's dropping of old backups counted."""

import statistics

from benchmarks.speed import tools
from benchmarks.speed.bench import GIGABYTE, Bench
from benchmarks.speed.edits import Editor
from benchmarks.speed.measure import disk_bytes, race
from benchmarks.speed.tools import Backupd, Destination


def measure(bench: Bench) -> None:
    source, days, max_backups = bench.source, bench.options.days, bench.max_backups(30)
    ours = Backupd(bench.top / "steady", source, max_backups=max_backups)
    mirror = Destination(bench.servers, "local", "steady-mirror")
    runs = {"backupd": lambda _: ours.next_backup(), "rsync": lambda _: mirror.copy_of(source)}
    places = {"backupd": ours.device, "rsync": mirror.directory}
    for name in bench.options.rivals:
        places[name] = bench.top / f"steady-{name}"
        command = tools.rival(name, source, places[name], max_backups).backup_and_prune
        runs[name] = lambda _, command=command: command
    race(runs, 1)
    times = race(runs, days, Editor(source))
    for name, found in times.items():
        cells = {"Tool": name}
        for title, average, first_day in (
            (f"Median of {days} days", statistics.median, 0),
            ("Mean", statistics.mean, 0),
            (f"Mean with {max_backups} backups", statistics.mean, min(max_backups, days - 1)),
        ):
            theirs_s, ours_s = average(found[first_day:]), average(times["backupd"][first_day:])
            cells[title] = (
                f"**{ours_s:.2f} s**" if name == "backupd" else f"{theirs_s:.2f} s ({ours_s / theirs_s:.2f})"
            )
        bench.row({**cells, "Space": f"{disk_bytes(places[name]) / GIGABYTE:.2f} GB"})
