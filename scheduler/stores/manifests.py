"""Checked copies of the devices' manifests, so that comparing and listing need no device."""

import os
import tempfile
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress

from scheduler.formats.listing import Listing
from scheduler.formats.manifest import Header, Manifest, sha256_of, write_manifest
from scheduler.formats.marker import Damaged

_SUFFIX = ".zst"


class ManifestCache:
    def __init__(self, cache_directory: str) -> None:
        self._directory = os.path.join(cache_directory, "manifests")

    def find(self, digest: str) -> Manifest | None:
        path = self._path(digest)
        with suppress(FileNotFoundError):
            if sha256_of(path) == digest:
                return Manifest(path)
        return None

    def take_in(self, fetch: Callable[[str], bool]) -> tuple[str, Manifest] | None:
        """The digest and content of the manifest that `fetch` writes to a path, if it is a sound one."""
        temporary = self._new_file()
        try:
            if not fetch(temporary):
                return None
            deque(Manifest(temporary).checked_directories(), maxlen=0)
            return self._keep(temporary)
        except Damaged:
            return None
        finally:
            with suppress(FileNotFoundError):
                os.unlink(temporary)

    def add(self, header: Header, listing: Listing) -> tuple[str, Manifest]:
        with open(temporary := self._new_file(), "wb") as file:
            write_manifest(file, header, listing)
        return self._keep(temporary)

    def prune(self, wanted: Collection[str]) -> None:
        """Remove all others, except those that a reader may be fetching."""
        with suppress(FileNotFoundError):
            for entry in list(os.scandir(self._directory)):
                if entry.name.removesuffix(_SUFFIX) not in wanted and not self._is_in_use(entry):
                    os.unlink(entry.path)

    @staticmethod
    def _is_in_use(entry: os.DirEntry[str]) -> bool:
        return not entry.name.endswith(_SUFFIX) and os.path.exists(f"/proc/{entry.name.partition('-')[0]}")

    def _new_file(self) -> str:
        os.makedirs(os.path.dirname(self._directory), mode=0o700, exist_ok=True)
        os.makedirs(self._directory, mode=0o700, exist_ok=True)
        fd, path = tempfile.mkstemp(prefix=f"{os.getpid()}-", dir=self._directory)
        os.close(fd)
        return path

    def _keep(self, temporary: str) -> tuple[str, Manifest]:
        digest = sha256_of(temporary)
        os.rename(temporary, self._path(digest))
        return digest, Manifest(self._path(digest))

    def _path(self, digest: str) -> str:
        return os.path.join(self._directory, digest + _SUFFIX)
