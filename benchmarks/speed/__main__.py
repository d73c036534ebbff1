"""python -m benchmarks.speed --tree DIR [PART...]. It works on a copy of the tree, and prints Markdown."""

import argparse
import compileall
import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import policies
import scheduler
from benchmarks.speed import changes, extras, latency, repository, scale, steady
from benchmarks.speed.bench import Bench
from benchmarks.speed.tools import RIVALS

PARTS = {
    **{kind: partial(changes.measure, kind=kind) for kind in ("local", "daemon", "rrsync", "ssh")},
    "repository": repository.measure,
    "latency": latency.measure,
    "scale": scale.measure,
    "steady": steady.measure,
    "first": extras.first,
    "large": extras.large,
    "idle": extras.idle,
}
DEFAULT_PARTS = ("local", "daemon", "rrsync")


def names_among(choices: tuple[str, ...], text: str) -> list[str]:
    names = [name for name in text.split(",") if name]
    if unknown := set(names) - set(choices):
        raise argparse.ArgumentTypeError(f"{min(unknown)} is not one of {', '.join(choices)}")
    return names


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tree", type=Path, help="a real tree of at least 100,000 entries; scale and large need none")
    add("--small-tree", type=Path, help="to use in its place for latency")
    add("--work", default="/var/tmp", help="on the filesystem to measure; needs much room")
    add("--rounds", type=int, default=5, help="of 1%% changed")
    add("--max-backups", type=int, help="default: 30 for scale and steady, and 2 for the others")
    add("--rivals", type=partial(names_among, RIVALS), default=RIVALS, help="of steady, beside rsync")
    add(
        "--cases",
        type=partial(names_among, changes.RARE_CASES),
        default=changes.RARE_CASES,
        help=f"the rarer changes to measure too on a local disk, of {','.join(changes.RARE_CASES)}",
    )
    add("--days", type=int, default=90, help="of steady")
    add("--entries", type=int, action="append", help="of scale; may be repeated. Default: 100000 and 1000000")
    add("--keep", action="store_true", help="leave all that was written")
    add("parts", nargs="*", default=DEFAULT_PARTS, metavar="PART", help=", ".join(PARTS))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if not options.tree and set(options.parts) - {"scale", "large"}:
        parser.error("these parts need --tree")
    if options.max_backups is not None and options.max_backups < 2:
        parser.error("--max-backups must be at least 2")
    missing = [name for name in options.rivals if not shutil.which(name)]
    if missing and "steady" in options.parts:
        parser.error(f"install {', '.join(missing)}, or choose with --rivals")
    if {"local", "repository"} & set(options.parts) and not shutil.which("restic"):
        parser.error("install restic")
    return options


def _compile_as_pip_would() -> None:
    """An editable install without bytecode compiles itself at every start."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for package in (scheduler, policies):
        compileall.compile_dir(package.__path__[0], quiet=1)


def main() -> None:
    options = parse_options()
    _compile_as_pip_would()
    top = Path(tempfile.mkdtemp(prefix="backupd-speed-", dir=options.work))
    bench = Bench(top, options)
    try:
        for part in options.parts:
            PARTS[part](bench)
    finally:
        bench.servers.stop()
        if not options.keep:
            shutil.rmtree(top)


main()
