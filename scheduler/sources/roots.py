"""Where on this machine each stored path is read from."""

import copy
import hashlib
import os
from dataclasses import dataclass

from scheduler.config.model import Config, Source
from scheduler.formats.listing import is_within, parents_of, stored_path

PULL_DIRECTORY = "pull"


@dataclass(frozen=True)
class Root:
    source: Source
    stored: bytes
    prefix: bytes  # Empty for a local source; the mirror's directory for a pulled one.
    is_file: bool = False  # It is anything but a directory, and is not followed if it is a symlink.
    glob: Source | None = None  # The configured source of which this is one match.

    @property
    def live(self) -> bytes:
        return self.prefix + self.stored or b"/"

    def lineage(self) -> list[bytes]:
        """The stored directories from the topmost ancestor down to the source, or to a file's parent."""
        own = [self.stored] if self.stored and not self.is_file else []
        return [*own, *parents_of(self.stored)][::-1]


class Roots:
    """Making one touches no disk. Only the roots of a scan tell files and matches from directories."""

    def __init__(self, config: Config) -> None:
        self.configured = [
            Root(source, stored_path(source.stored_as), _prefix_of(config, source))
            for source in config.sources
        ]
        self._pulled = [root for root in self.configured if root.prefix]
        self.nested: list[Root] = []  # Sources that turned out to lie inside others, and are read with those.
        self._take(self.configured)

    def standing_for(self, found: list[Root], nested: list[Root]) -> "Roots":
        roots = copy.copy(self)
        roots.nested = nested
        roots._take(found)
        return roots

    def _take(self, roots: list[Root]) -> None:
        self.all = roots
        # Sources and their ancestors. These alone are followed if they are symlinks.
        self.spine = {path: root.prefix for root in reversed(self.all) for path in root.lineage()}

    def locate(self, path: bytes) -> bytes:
        return self._prefix_for(path) + path

    def is_pulled(self, path: bytes) -> bool:
        return bool(self._prefix_for(path))

    def rsync_name(self, path: bytes) -> bytes:
        """With --relative, rsync stores what follows the dot."""
        return self._prefix_for(path) + b"/." + path

    def _prefix_for(self, path: bytes) -> bytes:
        if not self._pulled:
            return b""
        inside = (root.prefix for root in self._pulled if is_within(path, root.stored))
        return next(inside, self.spine.get(path, b""))


def _prefix_of(config: Config, source: Source) -> bytes:
    if source.location.is_local:
        return b""
    name = hashlib.sha256(os.fsencode(f"{source.location} {source.stored_as}")).hexdigest()[:16]
    return os.fsencode(os.path.join(config.state_dir, PULL_DIRECTORY, name))
