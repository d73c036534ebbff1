"""The config's rules for which files a backup holds."""

import os
from collections.abc import Sequence
from contextlib import suppress

from scheduler.config.model import Config
from scheduler.config.patterns import read_pattern_file
from scheduler.formats.listing import parents_of
from scheduler.sources.exclude import compile_excludes
from scheduler.system.files import open_regular

CACHE_TAG = b"CACHEDIR.TAG"
_CACHE_SIGNATURE = b"Signature: 8a477f597d28d172789f06886806bc55"


class Selection:
    """Making one reads the files of `exclude_from`, and raises BackupdError if one is missing or wrong."""

    def __init__(self, config: Config) -> None:
        from_files = (pattern for path in config.exclude_from for pattern in read_pattern_file(path))
        self.exclude = (*config.exclude, *from_files)
        # For rsync, a/**/b needs a directory between the two. An include must not miss files so quietly.
        shallow = (pattern.replace("/**/", "/") for pattern in config.include)
        self.include = tuple(dict.fromkeys((*config.include, *shallow)))
        self.size_limit = config.exclude_larger_than
        self.marker_names = frozenset(map(os.fsencode, config.exclude_if_present))
        self.excludes_caches = config.exclude_caches
        self.is_excluded = compile_excludes(self.exclude)
        self._is_included = compile_excludes(self.include)
        self._is_on_the_way = compile_excludes([way for pattern in self.include for way in ways_to(pattern)])
        # "Nothing but *.pdf" means at any depth, though not in directories that other patterns name.
        self.searches_everywhere = "*" in self.exclude and not all(
            one.startswith("/") for one in self.include
        )
        others = [pattern for pattern in self.exclude if pattern != "*" and self.searches_everywhere]
        self._is_shut = compile_excludes(others)

    def is_included(self, path: bytes, is_directory: bool) -> bool:
        """Whether `include` names this very entry. All below such a directory is included with it."""
        return self._is_included is not None and self._is_included(path, is_directory)

    def is_within_included(self, path: bytes, is_directory: bool) -> bool:
        if not self.include:
            return False
        return self.is_included(path, is_directory) or any(
            self.is_included(parent, True) for parent in parents_of(path)
        )

    def leads_to_included(self, directory: bytes) -> bool:
        """Whether this excluded directory is to be searched for what `include` names."""
        if self.searches_everywhere and not (self._is_shut and self._is_shut(directory, True)):
            return True
        return self._is_on_the_way is not None and self._is_on_the_way(directory, True)

    def markers_among(self, names: Sequence[bytes], fd: int) -> list[bytes]:
        """The names that mark this open directory as one to leave out."""
        markers = sorted(self.marker_names.intersection(names)) if self.marker_names else []
        if self.excludes_caches and CACHE_TAG in names and _has_cache_signature(fd):
            markers.append(CACHE_TAG)
        return markers


def ways_to(pattern: str) -> list[str]:
    """Patterns for the directories above what this one names. It has none unless it starts at the root."""
    if not pattern.startswith("/"):
        return []
    fixed, any_depth, _ = pattern.rstrip("/").partition("**")
    ways = [fixed[: index + 1] for index, character in enumerate(fixed) if character == "/" and index]
    return [*ways, f"{fixed}**/"] if any_depth else ways


def _has_cache_signature(dir_fd: int) -> bool:
    with suppress(OSError), open_regular(CACHE_TAG, dir_fd) as file:
        return file.read(len(_CACHE_SIGNATURE)) == _CACHE_SIGNATURE
    return False
