"""Scans and scrambles scratch trees, for the guard's tests and its benchmark."""

import base64
import os
import stat

from scheduler.config.model import Guard
from scheduler.guard.changes import Changes, FileChange
from scheduler.guard.inspect import inspect, remember


def scan(root):
    """Each regular file, by stored path, with its ctime."""
    root = os.fsencode(root)
    files = {}
    for directory, _, names in os.walk(root):
        for name in names:
            status = os.lstat(directory + b"/" + name)
            if stat.S_ISREG(status.st_mode):
                path = directory[len(root) :] + b"/" + name
                files[path] = (
                    FileChange(path, status.st_size, status.st_ino, status.st_mtime_ns),
                    status.st_ctime_ns,
                )
    return files


def compare(old, new):
    return Changes(
        previous_files=len(old),
        modified=[(old[path][0], new[path][0]) for path in old if path in new and old[path] != new[path]],
        added=[new[path][0] for path in new if path not in old],
        removed=[old[path][0] for path in old if path not in new],
    )


class Watched:
    """A tree of which a first backup has just been made."""

    def __init__(self, root, **settings):
        self.root = root
        self.settings = Guard(**settings)
        self.files = {}
        self.memory = None
        self.back_up()

    def locate(self, path):
        return os.fsencode(self.root) + path

    def changes(self):
        return compare(self.files, scan(self.root))

    def back_up(self):
        files = scan(self.root)
        self.memory = remember(self.settings, compare(self.files, files), self.locate, self.memory)
        self.files = files

    def inspect(self, changes=None):
        return inspect(self.settings, changes or self.changes(), self.locate, self.memory)


def stripes(start, width, period):
    def scramble(data, rng):
        result = bytearray(data)
        noise = rng.randbytes(len(data))
        for at in range(start, start + width):
            result[at::period] = noise[at::period]
        return result

    return scramble


# Each comes with the size below which it leaves a file as it was.
SCRAMBLERS = {
    "whole file": (1, lambda data, rng: rng.randbytes(len(data) + 32)),
    "first 256 B": (1, stripes(0, 256, 2**40)),
    "16 B of every 32": (1, stripes(0, 16, 32)),
    "64 B of every 192, after 512 B": (513, stripes(512, 64, 192)),
    "4 KiB of every 16, after 4 KiB": (4097, stripes(4096, 4096, 16384)),
    "whole file, as base64": (1, lambda data, rng: base64.encodebytes(rng.randbytes(len(data)))),
}
RENAMERS = {
    "same name": lambda path, rng: path,
    "new extension": lambda path, rng: path + b".locked",
    "random name": lambda path, rng: os.path.dirname(path) + b"/" + rng.randbytes(8).hex().encode(),
}


def attack(tree, rng, scrambler="whole file", renamer="same name", share=0.2):
    """Overwrite files with random bytes. Returns their old and new live paths."""
    smallest, scramble = SCRAMBLERS[scrambler]
    eligible = sorted(path for path, (file, _) in tree.files.items() if file.size >= smallest)
    victims = []
    for stored in rng.sample(eligible, min(len(eligible), round(share * len(tree.files)))):
        path = tree.locate(stored)
        mtime_ns = tree.files[stored][0].mtime_ns
        with open(path, "r+b") as file:
            scrambled = scramble(file.read(), rng)
            file.seek(0)
            file.write(scrambled)
        # Whichever is the harder to notice: an old time would give away a renamed file's identity.
        if renamer == "same name":
            os.utime(path, ns=(mtime_ns, mtime_ns))
        victims.append((path, RENAMERS[renamer](path, rng)))
        os.rename(*victims[-1])
    return victims
