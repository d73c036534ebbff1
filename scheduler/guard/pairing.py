"""Works out what became of the files that are gone, from names, sizes and times alone."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import filterfalse
from typing import NamedTuple

from scheduler.guard.appearance import LONGEST_FOOTER
from scheduler.guard.changes import Changes, FileChange
from scheduler.guard.formats import SIGNED_EXTENSIONS, TEXT_EXTENSIONS

Pair = tuple[FileChange, FileChange]

_ORDINARY_EXTENSIONS = TEXT_EXTENSIONS | SIGNED_EXTENSIONS | {b"", b"bak", b"old", b"orig", b"tmp"}
# An archive can have a password, and some ransomware is no more than that.
_LOCKABLE_EXTENSIONS = (b"7z", b"rar", b"zip")
# Mail programs keep fields such as ,U=17 and flags such as :2,S at the end of a message's name.
_MAILDIR_INFO = re.compile(rb":|[;!]2,|,[A-Z][A-Z0-9]*=")


class Fates(NamedTuple):
    rewritten: list[Pair]  # Each file with its successor, under the same name or another.
    renamed: list[Pair]  # Those of them that took on a strange extension.
    deleted: list[FileChange]  # A file that was emptied counts as deleted.
    displaced: list[Pair]  # Deleted files, each with a strangely named newcomer to its directory.


def trace_fates(changes: Changes) -> Fates:
    kept = [(old, new) for old, new in changes.modified if new.size]
    emptied = [old for old, new in changes.modified if old.size and not new.size]
    unpaired = _Unpaired(changes.removed + emptied, changes.added)
    extended = unpaired.take(lambda old: old.path, _shortened_paths)
    moved = unpaired.take_alike(lambda file: (_name(file), file.size, file.mtime_ns))
    retyped = unpaired.take_alike(lambda file: _without_extension(file.path))
    moved += unpaired.take_alike(lambda file: (file.inode, file.size, file.mtime_ns))
    # A move to another filesystem, or in a pulled source, gives a file a new inode.
    moved += unpaired.take_alike(lambda file: (file.size, file.mtime_ns, extension_of(file.path)))
    # An upgrade often puts the same names into a directory that is named after the new version.
    moved += unpaired.take_alike(_name)
    deleted = [old for old in unpaired.gone if not _is_loose_git_object(old.path)]
    disguised, displaced = _pair_within_directories(deleted, unpaired.new)
    return Fates(
        rewritten=kept + extended + retyped + moved + disguised,
        renamed=[
            pair
            for pair in extended + list(filterfalse(_is_relabelled, retyped))
            if _changed_extension(pair) and _is_strange(extension_of(pair[1].path))
        ],
        deleted=deleted,
        displaced=displaced,
    )


def _pair_within_directories(gone: list[FileChange], new: list[FileChange]) -> tuple[list[Pair], list[Pair]]:
    """Pairs files that were given random names. Returns the probable pairs, then the possible ones."""
    # Caches churn through files without extensions all day, and many of those are noise.
    unpaired = _Unpaired(
        [file for file in gone if extension_of(file.path)],
        [file for file in new if not (extension := extension_of(file.path)) or _is_strange(extension)],
    )
    probable = unpaired.take_alike(lambda file: (_directory(file), file.inode, file.size))
    probable += unpaired.take_alike(lambda file: (_directory(file), file.size))
    possible: list[Pair] = []
    for old, successor in unpaired.take_alike(lambda file: (_directory(file), file.inode)):
        # Inode numbers are reused at once, so the size must fit as well.
        is_probable = 0 <= successor.size - old.size <= LONGEST_FOOTER
        (probable if is_probable else possible).append((old, successor))
    possible += unpaired.take_alike(_directory)
    return list(filter(_changed_extension, probable)), list(filter(_changed_extension, possible))


class _Unpaired:
    def __init__(self, gone: list[FileChange], new: list[FileChange]) -> None:
        self.gone = gone
        self.new = new

    def take_alike(self, key: Callable[[FileChange], Hashable]) -> list[Pair]:
        return self.take(key, lambda new: (key(new),))

    def take(
        self, old_key: Callable[[FileChange], Hashable], new_keys: Callable[[FileChange], Iterable[Hashable]]
    ) -> list[Pair]:
        """Pair files off, one to one, where a key of the new one is the old one's."""
        if not self.gone or not self.new:
            return []
        waiting: dict[Hashable, list[FileChange]] = {}
        for old in reversed(self.gone):
            waiting.setdefault(old_key(old), []).append(old)
        pairs = []
        left = []
        for new in self.new:
            for key in new_keys(new):
                if olds := waiting.get(key):
                    pairs.append((olds.pop(), new))
                    break
            else:
                left.append(new)
        self.gone = [old for olds in waiting.values() for old in olds][::-1]
        self.new = left
        return pairs


def extension_of(path: bytes) -> bytes:
    """The extension in lower case, without its dot or what a mail program has put after it."""
    return _MAILDIR_INFO.split(path[len(_without_extension(path)) + 1 :], maxsplit=1)[0].lower()


def _name(file: FileChange) -> bytes:
    return file.path.rpartition(b"/")[2]


def _directory(file: FileChange) -> bytes:
    return file.path.rpartition(b"/")[0]


def _without_extension(path: bytes) -> bytes:
    dot = path.rfind(b".")
    return path[:dot] if dot > path.rfind(b"/") + 1 else path


def _shortened_paths(file: FileChange) -> Iterator[bytes]:
    """a.doc.id-7.locked may have been a.doc.id-7, a.doc or a."""
    path = file.path
    while (shorter := _without_extension(path)) != path:
        yield (path := shorter)


def _is_loose_git_object(path: bytes) -> bool:
    """`git gc` packs these by the thousand, whenever it sees fit."""
    return b"/objects/" in path and bool(re.search(rb"/objects/[0-9a-f]{2}/[0-9a-f]{38,62}\Z", path))


def _changed_extension(pair: Pair) -> bool:
    return extension_of(pair[0].path) != extension_of(pair[1].path)


def _is_relabelled(pair: Pair) -> bool:
    """Whether a file that shows no sign of a write only swapped one strange extension for another."""
    old, new = pair
    return (old.size, old.mtime_ns) == (new.size, new.mtime_ns) and _is_strange(extension_of(old.path))


def _is_strange(extension: bytes) -> bool:
    """Rotation adds a number or a date, as in x.log.1 and x.log-20260301."""
    undated = extension.rstrip(b"0123456789-_")
    is_ordinary = extension in _ORDINARY_EXTENSIONS or undated in _ORDINARY_EXTENSIONS
    return extension in _LOCKABLE_EXTENSIONS or not is_ordinary
