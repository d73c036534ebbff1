"""Applies the selection to one directory after another, as a scan comes to them."""

import stat
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from scheduler.formats.listing import STAT, Directory
from scheduler.sources.selection import Selection

EntryTest = Callable[[bytes, bool], bool]  # It is given a stored path, and whether that is a directory.


@dataclass
class Omissions:
    """What the selection has left out, by cause. It may travel between processes."""

    marked: dict[bytes, list[bytes]] = field(default_factory=dict)  # Directories, with their markers.
    oversized: dict[bytes, int] = field(default_factory=dict)  # Files, with their sizes.
    passed_through: list[bytes] = field(default_factory=list)  # Excluded, but entered for an `include`.
    # Whether each is a directory. Unless a full list is asked for, it has only what globs have met.
    by_pattern: dict[bytes, bool] = field(default_factory=dict)
    own_places: list[bytes] = field(default_factory=list)  # The job's devices and state.

    def update(self, other: "Omissions") -> None:
        self.marked |= other.marked
        self.oversized |= other.oversized
        self.passed_through += other.passed_through
        self.by_pattern |= other.by_pattern
        self.own_places += other.own_places


class Choice(NamedTuple):
    """What to leave out of one directory."""

    is_left_out: EntryTest | None
    size_limit: int | None


class Chooser:
    """A directory must come after its parent, and in the same process or in one forked since."""

    def __init__(self, selection: Selection, lists_patterns: bool) -> None:
        self._selection = selection
        self._lists_patterns = lists_patterns
        self._usual = Choice(selection.is_excluded, selection.size_limit)
        self._is_plain = not (selection.include or lists_patterns)
        self._looks_for_markers = bool(selection.marker_names or selection.excludes_caches)
        self._included: set[bytes] = set()
        self._passed_through: set[bytes] = set()

    def choice_for(
        self, path: bytes, fd: int, names: Sequence[bytes], is_named_source: bool, omissions: Omissions
    ) -> Choice:
        """A source that the config names in full is wanted, whatever marker it holds."""
        selection = self._selection
        if selection.include and self._is_included(path):
            return Choice(None, None)
        if path in self._passed_through:
            omissions.passed_through.append(path)
            return Choice(self._unless_included(_everything_but(())), None)
        heeds_markers = self._looks_for_markers and not is_named_source
        if heeds_markers and (markers := selection.markers_among(names, fd)):
            omissions.marked[path] = markers
            return Choice(self._unless_included(_everything_but(markers)), None)
        if self._is_plain or selection.is_excluded is None:
            return self._usual
        test = self._unless_included(selection.is_excluded)
        return Choice(
            _noting(test, omissions.by_pattern) if self._lists_patterns else test, selection.size_limit
        )

    def without_oversized(self, directory: Directory, limit: int, omissions: Omissions) -> Directory:
        indices = []
        for index, (mode, _, _, _, size, _, _, _) in enumerate(STAT.iter_unpack(directory.stats)):
            if size > limit and stat.S_ISREG(mode):
                path = directory.entry(index).path
                if not self._selection.is_included(path, False):
                    omissions.oversized[path] = size
                    indices.append(index)
        return directory.without(indices) if indices else directory

    def begin_source(self, path: bytes) -> None:
        """What holds for the directories above a source holds for it too."""
        if self._selection.is_within_included(path, True):
            self._included.add(path)

    def pass_through(self, path: bytes) -> None:
        """This directory is excluded, and is entered only for what `include` names below it."""
        self._passed_through.add(path)

    def _is_included(self, path: bytes) -> bool:
        if path.rpartition(b"/")[0] in self._included or self._selection.is_included(path, True):
            self._included.add(path)
        return path in self._included

    def _unless_included(self, is_excluded: EntryTest) -> EntryTest:
        selection = self._selection

        def is_left_out(path: bytes, is_directory: bool) -> bool:
            if not is_excluded(path, is_directory) or selection.is_included(path, is_directory):
                return False
            if is_directory and selection.leads_to_included(path):
                self.pass_through(path)
                return False
            return True

        return is_left_out


def _everything_but(names: Collection[bytes]) -> EntryTest:
    """A marker is stored, so that its directory is still marked after a restore."""
    return lambda path, is_directory: path.rpartition(b"/")[2] not in names


def _noting(test: EntryTest, noted: dict[bytes, bool]) -> EntryTest:
    def is_left_out(path: bytes, is_directory: bool) -> bool:
        if answer := test(path, is_directory):
            noted[path] = is_directory
        return answer

    return is_left_out
