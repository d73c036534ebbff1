"""Each kind of change on one transport, beside rsync over the same one."""

import subprocess
from collections.abc import Callable

from benchmarks.speed import tools
from benchmarks.speed.bench import Bench, compared
from benchmarks.speed.edits import Editor, rename_half, touch_ctimes_of_half
from benchmarks.speed.measure import race
from benchmarks.speed.tools import Backupd, Destination

RARE_CASES = ("nothing", "ctimes", "renamed")
_LINKING = "rsync `--link-dest`"


def measure(bench: Bench, kind: str) -> None:
    source, options, max_backups = bench.source, bench.options, bench.max_backups(2)
    edit, mirror = Editor(source), Destination(bench.servers, kind, f"{kind}-mirror")
    ours = Backupd(bench.top / kind, source, Destination(bench.servers, kind, kind).place, max_backups)
    runs = {"backupd": lambda _: ours.next_backup(), "rsync": lambda _: mirror.copy_of(source)}
    if kind == "local":
        restic = tools.rival("restic", source, bench.top / "restic", max_backups)
        runs["restic"] = lambda _: restic.backup

    def case(title: str, rounds: int, prepare: Callable[[], object], **more: Callable) -> None:
        cells = compared(race(runs | more, rounds, prepare), ["rsync", _LINKING, "restic"])
        bench.row({"Device": kind, f"Case (`max_backups: {max_backups}`)": title, **cells})

    case("First backup", 1, lambda: None)
    trees = [Destination(bench.servers, kind, f"{kind}-linked-{number}") for number in range(max_backups + 1)]
    subprocess.run(["cp", "-al", mirror.directory, trees[0].directory], check=True)
    linking = {_LINKING: lambda number: trees[number + 1].copy_of(source, basis=trees[number])}
    # The last of these is the first to displace a backup, whose tree becomes the spare.
    case("1% changed, into a new tree", max_backups, edit, **linking)
    case("1% changed", options.rounds, edit)
    if kind != "local":
        return
    if "nothing" in options.cases:
        case("Nothing changed", options.rounds, lambda: None)
    if "ctimes" in options.cases:
        case("The ctimes of half changed", 1, lambda: touch_ctimes_of_half(source))
    if "renamed" in options.cases:
        case("Half renamed", 1, lambda: rename_half(source))
