"""Time and memory on generated trees, as the entries and the backups grow in number."""

import statistics
import sys

from benchmarks.speed.bench import Bench
from benchmarks.speed.edits import Editor, generate_tree
from benchmarks.speed.measure import file_bytes, race, timed_with_peak
from benchmarks.speed.tools import Backupd

_BACKUPS_PER_ROW = 10


def measure(bench: Bench) -> None:
    for entries in bench.options.entries or (100_000, 1_000_000):
        generate_tree(source := bench.top / f"generated-{entries}", entries)
        ours = Backupd(bench.top / f"scale-{entries}", source, max_backups=bench.max_backups(30))
        _measure_backups(bench, ours, Editor(source), entries)
        _measure_readers(bench, ours, entries)


def _measure_backups(bench: Bench, ours: Backupd, edit: Editor, entries: int) -> None:
    def run() -> tuple[float, float]:
        edit()
        return timed_with_peak(ours.next_backup())

    def report(title: str, backups: str, results: list[tuple[float, float]]) -> None:
        seconds = statistics.median(seconds for seconds, _ in results)
        bench.row(
            {
                "Entries": f"{entries:,}",
                "Case": title,
                "Backups before": backups,
                "Time": f"{seconds:.2f} s",
                "For each entry": f"{1e6 * seconds / entries:.1f} µs",
                "Memory": f"{max(peak_mb for _, peak_mb in results):.0f} MB",
                "State directory": f"{file_bytes(ours.state) / 1e6:.0f} MB",
            }
        )

    max_backups = bench.max_backups(30)
    report("First backup", "0", [run()])
    for start in range(1, max_backups + 1, _BACKUPS_PER_ROW):
        end = min(start + _BACKUPS_PER_ROW - 1, max_backups)
        report("1% changed, into a new tree", f"{start} to {end}", [run() for _ in range(start, end + 1)])
    report("1% changed", str(max_backups), [run() for _ in range(bench.options.rounds)])


def _measure_readers(bench: Bench, ours: Backupd, entries: int) -> None:
    runs = {
        "python": lambda _: [sys.executable, "-c", ""],
        "status": lambda _: ours.command("status"),
        "list": lambda _: ours.command("list"),
    }
    medians = {name: statistics.median(times) for name, times in race(runs, 11).items()}
    finding = race({"find": lambda _: ours.command("find", "source-file-96-9.txt")}, 3)["find"]
    cells = {
        f"`{name}`, beyond a bare Python": f"{1000 * (medians[name] - medians['python']):.0f} ms"
        for name in ("status", "list")
    }
    bench.row({"Entries": f"{entries:,}", **cells, "`find`": f"{statistics.median(finding):.2f} s"})
