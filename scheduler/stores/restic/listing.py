"""Lists a repository's snapshots, where possible without a call of restic, which derives its key each time.

A snapshot's file is named by the hash of its content. So while a local repository holds only sound files
whose snapshots are known, and nothing has changed by which restic opens it, its directory is its list.
"""

import hashlib
import os
import re
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import msgspec
from msgspec import Struct

from scheduler.stores.restic.runner import Outcome, Restic
from scheduler.stores.restic.snapshots import Snapshot, Snapshots, parse_listing, run_listing

_ID = re.compile("[0-9a-f]{64}")


class _Known(Struct):
    access: str  # What restic opened the repository with when it last listed the snapshots.
    snapshots: dict[str, Snapshot | None]  # By id. None stands for one that is not backupd's.


class _Summary(Struct):
    snapshot_id: str  # Before restic 0.15 it has only the first eight digits.


class Lister:
    def __init__(self, restic: Restic) -> None:
        self._restic = restic
        self._place = restic.device.location
        self._cache = Path(restic.home, "snapshots.json")
        self._access = ""

    def list(self) -> Snapshots:
        return self.from_directory() or self.parse(self.ask_restic())

    def from_directory(self) -> Snapshots | None:
        """None if only restic can tell."""
        with suppress(OSError, KeyError):
            if (known := self._load()) and known.access == self._describe_access():
                files = self._snapshot_files()
                found = [known.snapshots[file.name] for file in files]
                if all(_digest_of(file) == file.name for file in files):
                    return Snapshots(tuple(sorted(filter(None, found), key=lambda one: one.time)))
        return None

    def ask_restic(self) -> Outcome:
        self._access = ""
        with suppress(OSError):
            self._access = self._describe_access()
        return run_listing(self._restic)

    def parse(self, answer: Outcome) -> Snapshots:
        """It takes what `ask_restic` has just returned."""
        snapshots = parse_listing(self._restic, answer)
        if self._access and snapshots.is_complete:
            by_id = dict.fromkeys(snapshots.foreign_ids) | {one.id: one for one in snapshots.all}
            self._store(_Known(self._access, by_id))
        return snapshots

    def note_saved(self, snapshot: Snapshot, saving: Outcome) -> None:
        """Take in a snapshot that restic has just saved. Its id is looked up, and its time may be early."""
        with suppress(OSError, ValueError, IndexError, msgspec.MsgspecError):
            if known := self._load():
                start = msgspec.json.decode(saving.output.splitlines()[-1], type=_Summary).snapshot_id
                (name,) = (file.name for file in self._snapshot_files() if file.name.startswith(start))
                known.snapshots.setdefault(name, replace(snapshot, id=name))
                present = {file.name for file in self._snapshot_files()}
                known.snapshots = {key: one for key, one in known.snapshots.items() if key in present}
                self._store(known)

    def _snapshot_files(self) -> tuple[Path, ...]:
        files = Path(self._place.path, "snapshots").iterdir()
        return tuple(file for file in files if _ID.fullmatch(file.name))

    def _describe_access(self) -> str:
        """It is empty for a remote repository. Secrets are never hashed, as that would help to guess them."""
        if not self._place.is_local:
            return ""
        top = Path(self._place.path)
        signs: list[object] = [_digest_of(file) for file in (top / "config", *sorted(top.glob("keys/*")))]
        for found in map(os.stat, self._restic.files_in_use()):
            signs.append((found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))
        return repr((signs, self._place.restic_options))

    def _load(self) -> _Known | None:
        with suppress(OSError, msgspec.MsgspecError):
            return msgspec.json.decode(self._cache.read_bytes(), type=_Known)
        return None

    def _store(self, known: _Known) -> None:
        with suppress(OSError):  # A reader may lack the right to write, and can do without.
            with tempfile.NamedTemporaryFile(dir=self._cache.parent, delete=False) as file:
                file.write(msgspec.json.encode(known))
            os.rename(file.name, self._cache)


def _digest_of(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
