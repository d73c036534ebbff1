"""The trees, and the changes made between the runs."""

import os
import random
import stat
from collections import Counter
from pathlib import Path


class Editor:
    """Appends a line to another 1% of the files each time, spread over the whole tree."""

    def __init__(self, source: Path) -> None:
        self._chance = random.Random(0)
        paths = (os.path.join(parent, name) for parent, _, names in os.walk(source) for name in names)
        self._files = sorted(path for path in paths if not os.path.islink(path))

    def __call__(self) -> None:
        for path in self._chance.sample(self._files, len(self._files) // 100):
            with open(path, "ab") as file:
                file.write(b"\n# edited\n")


def edit_inside(path: Path) -> None:
    with open(path, "r+b") as file:
        file.seek(random.randrange(path.stat().st_size - 4096))
        file.write(os.urandom(4096))


def generate_tree(top: Path, entries: int) -> None:
    """Small files, ten to a directory."""
    for number in range(entries // 11):
        directory = (
            top / f"project-{number // 2500}" / f"package-{number // 50 % 50}" / f"module-{number % 50}"
        )
        directory.mkdir(parents=True)
        for index in range(10):
            (directory / f"source-file-{number % 97}-{index}.txt").write_text(
                f"File {index} of module {number}.\n"
            )


def touch_ctimes_of_half(source: Path) -> None:
    """As a `chmod -R` that changes no mode."""
    for directory in _half_of(source):
        for parent, _, names in os.walk(directory):
            for path in (os.path.join(parent, name) for name in names):
                if stat.S_ISREG(mode := os.lstat(path).st_mode):
                    os.chmod(path, stat.S_IMODE(mode))


def rename_half(source: Path) -> None:
    for directory in _half_of(source):
        os.rename(directory, f"{directory}-renamed")


def _half_of(source: Path) -> list[str]:
    """A few directories, none within another, that together hold about half of the entries."""
    sizes: Counter[str] = Counter()
    for parent, directories, names in os.walk(source, topdown=False):
        sizes[parent] += len(directories) + len(names)
        sizes[os.path.dirname(parent)] += sizes[parent]
    wanted, chosen = sizes[str(source)] // 2, []
    for directory, size in sorted(sizes.items(), key=lambda pair: (-pair[1], pair[0])):
        if 0 < size <= wanted and not any(directory.startswith(f"{other}/") for other in chosen):
            chosen.append(directory)
            wanted -= size
    return chosen
