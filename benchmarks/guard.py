"""Measures what the guard catches, what it lets pass and what it costs, on real file trees.

    python -m benchmarks.guard [--downloads DIR] [attacks] [everyday] [cost]

It needs Debian's apt-get, pip, git, cmake and g++. It changes only copies in a temporary directory.
"""

import argparse
import os
import pickle
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from scheduler.guard.changes import Changes
from tests.guard.trees import RENAMERS, SCRAMBLERS, Watched, attack, scan

SEEDS = range(3)
OLD_PACKAGES = ("Django==4.2.16", "numpy==1.26.4")
NEW_PACKAGES = ("Django==5.2.1", "numpy==2.2.6")
GIT = ("git", "-c", "user.name=benchmark", "-c", "user.email=benchmark@example.org", "-c", "gc.auto=0")

# A scenario prepares a tree, yields it for a backup, and then changes it.
Scenario = Callable[["Supplies", Path], Iterator[Path]]


def run(*command: str | Path, cwd: Path | None = None) -> None:
    subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.DEVNULL)


class Supplies:
    """Packages from Debian and PyPI, each downloaded once."""

    def __init__(self, downloads: Path) -> None:
        self.downloads = downloads

    def unpack_debian(self, target: Path, *packages: str) -> Path:
        for package in packages:
            if not any(self.downloads.glob(f"{package}_*.deb")):
                run("apt-get", "-qq", "download", package, cwd=self.downloads)
            run("dpkg-deb", "-x", max(self.downloads.glob(f"{package}_*.deb")), target)
        return target

    def wheel(self, requirement: str) -> Path:
        directory = self.downloads / requirement
        if not any(directory.glob("*.whl")):
            run(sys.executable, "-m", "pip", "-qq", "download", "--no-deps", "-d", directory, requirement)
        return next(directory.glob("*.whl"))

    def install(self, environment: Path, requirements: tuple[str, ...]) -> Path:
        if not (environment / "bin").exists():
            run(sys.executable, "-m", "venv", "--without-pip", environment)
        pip = (sys.executable, "-m", "pip", "-qq", "--python", environment / "bin/python")
        run(*pip, "install", "--no-deps", *map(self.wheel, requirements))
        return environment

    def repository(self, root: Path) -> Path:
        """Two releases of Django as the branches `old` and `new`, with `old` checked out."""
        run(*GIT, "init", "-q", root)
        for branch, requirement in (("new", NEW_PACKAGES[0]), ("old", OLD_PACKAGES[0])):
            run(*GIT, "switch", "-q", "--orphan", branch, cwd=root)
            with zipfile.ZipFile(self.wheel(requirement)) as wheel:
                wheel.extractall(root)
            run(*GIT, "add", ".", cwd=root)
            run(*GIT, "commit", "-qm", branch, cwd=root)
        return root

    def photos(self, root: Path) -> Path:
        self.unpack_debian(root, "mate-backgrounds", "ukui-wallpapers", "lomiri-wallpapers-16.04")
        for path in list(root.rglob("*")):
            if path.is_file() and path.suffix not in (".jpg", ".png"):
                path.unlink()
        return root


TREES: dict[str, Callable[[Supplies, Path], Path]] = {
    "packages": lambda supplies, root: supplies.install(root, OLD_PACKAGES),
    "repository": Supplies.repository,
    "manual": lambda supplies, root: supplies.unpack_debian(root, "python3.11-doc"),
    "office": lambda supplies, root: supplies.unpack_debian(root, "libreoffice-common"),
    "photos": Supplies.photos,
}


def package_upgrade(supplies: Supplies, root: Path) -> Iterator[Path]:
    yield supplies.install(root, OLD_PACKAGES)
    supplies.install(root, NEW_PACKAGES)


def branch_switch(supplies: Supplies, root: Path) -> Iterator[Path]:
    run(*GIT, "gc", "-q", cwd=supplies.repository(root))
    yield root
    run(*GIT, "switch", "-q", "new", cwd=root)


def git_gc(supplies: Supplies, root: Path) -> Iterator[Path]:
    yield supplies.repository(root)
    run(*GIT, "gc", "-q", cwd=root)


def cmake_rebuild(supplies: Supplies, root: Path) -> Iterator[Path]:
    def build(flags: str) -> None:
        run(
            "cmake",
            "-Wno-dev",
            "-S",
            "usr/src/googletest",
            "-B",
            "build",
            f"-DCMAKE_CXX_FLAGS={flags}",
            cwd=root,
        )
        run("cmake", "--build", "build", cwd=root)

    supplies.unpack_debian(root, "googletest")
    build("")
    yield root
    build("-g -gz")


def bytecode_rebuild(supplies: Supplies, root: Path) -> Iterator[Path]:
    yield supplies.install(root, OLD_PACKAGES)
    run(sys.executable, "-m", "compileall", "-qf", "-o0", "-o2", "--invalidation-mode=checked-hash", root)


def photo_import(supplies: Supplies, root: Path) -> Iterator[Path]:
    yield supplies.unpack_debian(root, "lomiri-wallpapers-16.04")
    supplies.photos(root / "imported")


def log_rotation(supplies: Supplies, root: Path) -> Iterator[Path]:
    """This machine's logs, cut into 40, after six rotations and after a seventh."""
    tools = supplies.unpack_debian(root / "tools", "logrotate", "libpopt0")
    (logs := root / "logs").mkdir()
    text = b"".join(path.read_bytes() for path in Path("/var/log").rglob("*.log") if os.access(path, os.R_OK))
    (root / "rules").write_text(f"{logs}/*.log {{\nrotate 4\ncompress\ndelaycompress\ncreate\n}}\n")
    for day in range(7):
        for number in range(40):
            (logs / f"service{number}.log").write_bytes(text[(number * 7 + day) * len(text) // 280 :][:20000])
        if day == 6:
            yield logs
        libraries = f"LD_LIBRARY_PATH={next(tools.rglob('libpopt.so.0')).parent}"
        run("env", libraries, tools / "usr/sbin/logrotate", "-f", "-s", root / "state", root / "rules")


def renamed_folder(supplies: Supplies, root: Path) -> Iterator[Path]:
    yield supplies.unpack_debian(root, "libreoffice-common")
    (root / "usr").rename(root / "archive.2026")


def changed_permissions(supplies: Supplies, root: Path) -> Iterator[Path]:
    yield supplies.unpack_debian(root, "libreoffice-common")
    run("chmod", "-R", "o-r", root)


def package_removal(supplies: Supplies, root: Path) -> Iterator[Path]:
    yield supplies.install(root, OLD_PACKAGES)
    run(sys.executable, "-m", "pip", "-qq", "--python", root / "bin/python", "uninstall", "-y", "Django")


EVERYDAY: tuple[Scenario, ...] = (
    *(package_upgrade, branch_switch, git_gc, cmake_rebuild, bytecode_rebuild, photo_import),
    *(log_rotation, renamed_folder, changed_permissions, package_removal),
)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def count_catches(
    tree: Watched, original: Path, scrambler: str, renamer: str, share: float
) -> tuple[int, int]:
    """In how many attacks the guard speaks up: with its memory, and without."""
    memory, with_memory, without = tree.memory, 0, 0
    for seed in SEEDS:
        victims = attack(tree, random.Random(seed), scrambler, renamer, share)
        changes = tree.changes()
        with_memory += bool(tree.inspect(changes))
        tree.memory = None
        without += bool(tree.inspect(changes))
        for old, new in victims:
            os.rename(new, old)
            shutil.copyfile(bytes(original) + old.removeprefix(bytes(tree.root)), old)
        tree.files, tree.memory = scan(tree.root), memory
    return with_memory, without


def measure_attacks(supplies: Supplies, scratch: Path) -> None:
    trees = {}
    for name, make in TREES.items():
        original = make(supplies, scratch / name)
        trees[original] = Watched(shutil.copytree(original, scratch / f"{name}-copy", symlinks=True))
    print_row(
        "Scrambled", "Files", *(f"{path.name} ({len(it.files):,})" for path, it in trees.items()), "No memory"
    )
    print_row(*["---"] * (len(trees) + 3))
    for scrambler, share in [
        *((name, 0.2) for name in SCRAMBLERS),
        ("whole file", 0.04),
        ("whole file", 0.01),
    ]:
        counts = [
            [count_catches(tree, original, scrambler, renamer, share) for renamer in RENAMERS]
            for original, tree in trees.items()
        ]
        cells = [" ".join(str(caught) for caught, _ in by_renamer) for by_renamer in counts]
        without = sum(caught for by_renamer in counts for _, caught in by_renamer)
        print_row(
            scrambler, f"{share:.0%}", *cells, f"{without} of {len(trees) * len(RENAMERS) * len(SEEDS)}"
        )


def measure_everyday(supplies: Supplies, scratch: Path) -> None:
    print_row("Change", "Files", "Modified", "Added", "Removed", "Guard")
    print_row(*["---"] * 6)
    for scenario in EVERYDAY:
        (root := scratch / scenario.__name__).mkdir()
        (tree,) = [Watched(prepared) for prepared in scenario(supplies, root)]
        changes = tree.changes()
        counts = (len(tree.files), len(changes.modified), len(changes.added), len(changes.removed))
        verdict = " ".join(tree.inspect(changes)) or "quiet"
        print_row(scenario.__name__.replace("_", " "), *(f"{count:,}" for count in counts), verdict)
        shutil.rmtree(root)


# In a new process, so that imports count. CPU time, so that other load on the machine does not.
TIMED_RUN = """
import pickle, sys, time, scheduler.config.model, scheduler.text
root, changes, memory = pickle.load(sys.stdin.buffer)
start = time.process_time()
from scheduler.guard.inspect import inspect, remember
for step in inspect, remember:
    step(scheduler.config.model.Guard(), changes, lambda path: root + path, memory)
print((time.process_time() - start) * 1000)
"""


def measure_cost(supplies: Supplies, scratch: Path) -> None:
    """On 120,000 paths: hard links to the installed packages."""
    original = supplies.install(scratch / "original", OLD_PACKAGES)
    (root := scratch / "large").mkdir()
    for number in range(120_000 // len(scan(original)) + 1):
        run("cp", "-al", original, root / str(number))
    tree = Watched(root)
    files = [file for file, _ in tree.files.values()]
    print_row(f"Of {len(files):,} files", "CPU time")
    print_row("---", "---")
    cases = {"first backup": (Changes(added=files), None)}
    for count in (0, 1200, 6000, 60_000):
        modified = [(file, file) for file in random.Random(0).sample(files, count)]
        cases[f"{count:,} modified"] = Changes(len(files), modified), tree.memory
    # With cached bytecode, as an installed package has.
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(scratch / "bytecode")}
    for name, case in cases.items():
        command, given = (sys.executable, "-c", TIMED_RUN), pickle.dumps((bytes(root), *case))
        times_ms = [float(subprocess.check_output(command, input=given, env=env)) for _ in range(7)]
        print_row(name, f"{statistics.median(times_ms):.0f} ms")


def main() -> None:
    parts = {"attacks": measure_attacks, "everyday": measure_everyday, "cost": measure_cost}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--downloads", type=Path, help="keep the downloaded packages here")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory(prefix="backupd-guard-") as temporary:
        (downloads := (arguments.downloads or Path(temporary)).resolve()).mkdir(parents=True, exist_ok=True)
        for part in arguments.parts or parts:
            with tempfile.TemporaryDirectory(dir=temporary) as scratch:
                parts[part](Supplies(downloads), Path(scratch))
            print()


if __name__ == "__main__":
    main()
