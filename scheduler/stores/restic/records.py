"""A record: a small snapshot of one tar file, with the marker, the config's copy, and maybe a manifest."""

import io
import os
import shutil
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from scheduler.formats.manifest import MANIFEST_NAME, Manifest
from scheduler.formats.marker import (
    MARKER_NAME,
    MAX_MARKER_BYTES,
    Damaged,
    Marker,
    decode_marker,
    encode_marker,
)

RECORD_FILE = "backupd-record.tar"
_CONFIG_NAME = "config.yaml"


@dataclass(frozen=True)
class Record:
    marker: Marker
    config_copy: bytes = b""


def write_record(file: IO[bytes], record: Record, manifest: Manifest | None = None) -> None:
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, data in ((MARKER_NAME, encode_marker(record.marker)), (_CONFIG_NAME, record.config_copy)):
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
        if manifest:
            archive.add(manifest.path, MANIFEST_NAME)
    file.seek(0)


def read_record(file: IO[bytes]) -> Record:
    """Raises Damaged or NewerFormat."""
    marker, config = (_open_member(file, name) for name in (MARKER_NAME, _CONFIG_NAME))
    if marker is None or config is None:
        raise Damaged("backupd's record in the repository is not readable")
    return Record(decode_marker(marker.read(MAX_MARKER_BYTES)), config.read(MAX_MARKER_BYTES))


def copy_manifest(file: IO[bytes], path: str) -> bool:
    if member := _open_member(file, MANIFEST_NAME):
        with suppress(tarfile.TarError), open(path, "wb") as copy:
            shutil.copyfileobj(member, copy)
            return True
    return False


def _open_member(file: IO[bytes], name: str) -> IO[bytes] | None:
    file.seek(0)
    with suppress(tarfile.TarError, KeyError), tarfile.open(fileobj=file, mode="r:") as archive:
        return archive.extractfile(name)
    return None


class RecordCache:
    """Records never change, so a copy spares a call of restic. It holds no manifests."""

    def __init__(self, directory: str) -> None:
        self._directory = Path(directory)

    def find(self, key: str) -> Record | None:
        with suppress(OSError, Damaged), open(self._directory / key, "rb") as file:
            return read_record(file)
        return None

    def all(self) -> Iterator[Record]:
        return filter(None, (self.find(path.name) for path in self._directory.glob("*")))

    def add(self, key: str, record: Record, is_newest: bool = False) -> None:
        with suppress(OSError):  # A reader may lack the right to write, and can do without.
            self._directory.mkdir(mode=0o700, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self._directory, delete=False) as file:
                write_record(file, record)
            os.rename(file.name, self._directory / key)
            for path in self._directory.glob("*") if is_newest else ():
                if path.name != key:
                    path.unlink()
