"""Finds what the configured sources stand for now: directories, single files, and the matches of globs."""

import os
import stat
from collections.abc import Iterator
from dataclasses import replace

from scheduler.config.model import Config, Source
from scheduler.config.wildcards import has_wildcard, name_matches
from scheduler.errors import BackupdError
from scheduler.findings import Trouble
from scheduler.formats.listing import parents_of, stored_path
from scheduler.sources.choosing import Chooser
from scheduler.sources.roots import Root, Roots
from scheduler.sources.selection import Selection
from scheduler.sources.walker import OwnPlaces, Walker
from scheduler.system.forking import Beat
from scheduler.text import printable

_MOST_MATCHES = 10_000
_FOR_DEEP_CHOICES = "name the directory above, `exclude` what it holds, and `include` what you want of that"


def is_glob(source: Source) -> bool:
    """A file or directory that has wildcards in its very name stands for itself."""
    location = source.location
    return location.is_local and has_wildcard(location.path) and not os.path.lexists(location.path)


def expand_sources(roots: Roots, selection: Selection, walker: Walker) -> Roots:
    """What is skipped on the way is added to what the walker has found."""
    named: list[Root] = []
    matched: list[Root] = []
    for root in roots.configured:
        if is_glob(root.source):
            matched += _expand_glob(root.source, selection, walker)
        else:
            named += _named(root)
    if not named and not matched:
        raise BackupdError("there is nothing to back up: no source matches anything", "check `sources`")
    outermost = _outermost([*named, *matched])
    tops = {root.stored for root in outermost}
    return roots.standing_for(outermost, [root for root in named if root.stored not in tops])


def count_matches(config: Config, source: Source, own_places: OwnPlaces, beat: Beat) -> int:
    """Raises BackupdError where a scan would."""
    selection = Selection(config)
    walker = Walker(config, Chooser(selection, lists_patterns=False), own_places, beat)
    return len(_expand_glob(source, selection, walker))


def _expand_glob(source: Source, selection: Selection, walker: Walker) -> list[Root]:
    if "**" in source.stored_as:
        raise BackupdError(f"the source {source.location} holds **, which no source may", _FOR_DEEP_CHOICES)
    matches = []
    for path, is_file in _Glob(source, selection, walker).matches():
        matches.append(replace(_root_at(source, path, is_file), glob=source))
        if len(matches) > _MOST_MATCHES:
            message = f"the source {source.location} matches more than {_MOST_MATCHES:,} paths"
            raise BackupdError(message, _FOR_DEEP_CHOICES)
    if not matches and not source.allow_empty:
        unread = (f" ({printable(path)}: {cause})" for _, path, cause in walker.found.troubles)
        raise BackupdError(
            f"the source {source.location} matches nothing that may be backed up{next(unread, '')}",
            hint="mount its disk, check the spelling and `exclude`, or set allow_empty for it",
        )
    return matches


def _named(root: Root) -> list[Root]:
    if root.prefix or not os.path.exists(root.live) or os.path.isdir(root.live):
        return [root]
    if not os.path.isfile(root.live):
        raise BackupdError(
            f"the source {root.source.location} is neither a directory nor a regular file",
            hint="what it holds would not be backed up: mount it, or have a `before` hook dump it to a file",
        )
    file = replace(root, is_file=True)
    if not os.path.islink(root.live):
        return [file]
    # The link alone would protect nothing.
    return [file, _root_at(root.source, os.path.realpath(root.live), is_file=True)]


def _root_at(source: Source, path: bytes, is_file: bool) -> Root:
    text = os.fsdecode(path)
    return Root(
        replace(source, location=replace(source.location, path=text), stored_as=text), path, b"", is_file
    )


def _outermost(roots: list[Root]) -> list[Root]:
    """Globs may match one path twice, or one inside another. Of equal ones the first stays."""
    first = {root.stored: root for root in reversed(roots)}
    kept = []
    for root in roots:
        around = (first.get(path) for path in (b"", *parents_of(root.stored), root.stored))
        outer = next(other for other in around if other)
        if outer is root:
            kept.append(root)
        elif outer.prefix != root.prefix:
            raise BackupdError(
                f"the sources {outer.source.location} and {root.source.location} overlap inside a backup",
                hint="give the remote one another store_as",
            )
    return kept


class _Glob:
    """From its first wildcard on, each step is judged as the scan judges what it finds."""

    def __init__(self, source: Source, selection: Selection, walker: Walker) -> None:
        self._patterns = source.stored_as.split("/")[1:]
        self._selection = selection
        self._walker = walker

    def matches(self) -> Iterator[tuple[bytes, bool]]:
        """Each path, and whether it is anything but a directory."""
        first = next(index for index, pattern in enumerate(self._patterns) if has_wildcard(pattern))
        return self._below(stored_path("/".join(["", *self._patterns[:first]])), first)

    def _below(self, parent: bytes, depth: int) -> Iterator[tuple[bytes, bool]]:
        is_last = depth == len(self._patterns) - 1
        for path in self._candidates(parent, self._patterns[depth]):
            try:
                found = os.lstat(path)
                is_directory = stat.S_ISDIR(found.st_mode) or os.path.isdir(path)
                if not (is_directory or is_last) or not self._is_wanted(path, found, is_directory):
                    continue
            except OSError as error:
                self._note(path, error)
                continue
            yield from [(path, not is_directory)] if is_last else self._below(path, depth + 1)

    def _candidates(self, parent: bytes, pattern: str) -> list[bytes]:
        if not has_wildcard(pattern):
            return [parent + b"/" + os.fsencode(pattern)]
        try:
            names = self._walker.names_in(parent)
        except OSError as error:
            self._note(parent, error)
            return []
        return [parent + b"/" + name for name in names if name_matches(os.fsdecode(name), pattern)]

    def _is_wanted(self, path: bytes, found: os.stat_result, is_directory: bool) -> bool:
        selection, omissions = self._selection, self._walker.found.omissions
        if not selection.is_within_included(path, is_directory):
            is_excluded = selection.is_excluded and selection.is_excluded(path, is_directory)
            if is_excluded and not (is_directory and selection.leads_to_included(path)):
                omissions.by_pattern[path] = is_directory
                return False
            if is_excluded:
                self._walker.chooser.pass_through(path)
            if stat.S_ISREG(found.st_mode) and found.st_size > (selection.size_limit or found.st_size):
                omissions.oversized[path] = found.st_size
                return False
        if is_directory and stat.S_ISLNK(found.st_mode) and found.st_uid not in (0, os.geteuid()):
            # Its owner could lead the backup anywhere.
            raise OSError(0, "another user's symlink is followed only if `sources` names it in full")
        return not is_directory or self._walker.may_be_source(path)

    def _note(self, path: bytes, error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            self._walker.found.troubles.append((Trouble.UNREADABLE, path, error.strerror))
