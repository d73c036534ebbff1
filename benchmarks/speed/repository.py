"""A restic device, beside a bare `restic backup` and `forget`. Neither prunes."""

import shlex
import shutil

from benchmarks.speed import tools
from benchmarks.speed.bench import Bench, compared
from benchmarks.speed.edits import Editor
from benchmarks.speed.measure import race


def measure(bench: Bench) -> None:
    source, kept = bench.source, bench.max_backups(2)
    (password_file := bench.top / "password").write_text("benchmark")
    place = {
        "restic": str(bench.top / "repository"),
        "password_file": str(password_file),
        "prune_interval": "never",
    }
    bare = tools.rival("restic", source, bench.top / "bare-restic", kept)
    # `restic init` tunes its key to the machine's speed at that moment, so two keys may differ in cost.
    shutil.copytree(bench.top / "bare-restic", place["restic"])
    ours = tools.Backupd(bench.top / "with-restic", source, place, kept)
    steps = (bare.backup, [word for word in bare.pruning[0] if word != "--prune"])
    script = " && ".join(shlex.join(map(str, step)) for step in steps)
    runs = {"backupd": lambda _: ours.next_backup(), "restic": lambda _: ["sh", "-c", script]}
    edit = Editor(source)
    first = race(runs, 1, lambda: None)
    race(runs, kept - 1, edit)
    for title, times in (("First backup", first), ("1% changed", race(runs, bench.options.rounds, edit))):
        cells = compared(times, ["restic"])
        bench.row({"Device": "restic", f"Case (`max_backups: {kept}`)": title, **cells})
