"""Where on this machine each stored path is read from."""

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

    @property
    def live(self) -> bytes:
        return self.prefix + self.stored or b"/"

    def lineage(self) -> list[bytes]:
        """The stored paths from the topmost ancestor down to the source itself."""
        return [self.stored, *parents_of(self.stored)][::-1] if self.stored else []


class Roots:
    def __init__(self, config: Config) -> None:
        self.all = [Root(it, stored_path(it.stored_as), _prefix_of(config, it)) for it in config.sources]
        self._pulled = [root for root in self.all if root.prefix]
        # Sources and their ancestors. These alone are followed if they are symlinks.
        self.spine = {path: root.prefix for root in reversed(self.all) for path in root.lineage()}

    def locate(self, path: bytes) -> bytes:
        return self._prefix_for(path) + path

    def rsync_name(self, path: bytes) -> bytes:
        """With --relative, rsync stores what follows the dot."""
        return self._prefix_for(path) + b"/." + path

    def _prefix_for(self, path: bytes) -> bytes:
        if not self._pulled:
            return b""
        inside = (root.prefix for root in self._pulled if is_within(path, root.stored))
        return next(inside, self.spine.get(path, b""))


def _prefix_of(config: Config, source: Source) -> bytes:
    if source.location.transport == "local":
        return b""
    name = hashlib.sha256(os.fsencode(f"{source.location} {source.stored_as}")).hexdigest()[:16]
    return os.fsencode(os.path.join(config.state_dir, PULL_DIRECTORY, name))
