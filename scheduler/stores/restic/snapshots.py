"""The snapshots of a repository that backupd has made. Their tags say what each is.

They are known by a name in a tag and not by id, which `restic tag` and `restic copy` change.
"""

import re
import secrets
from dataclasses import dataclass
from datetime import datetime

import msgspec
from msgspec import Struct

from scheduler.errors import TransferError
from scheduler.stores.restic.runner import Outcome, Restic

_JOB, _FILES, _RECORD, _NUMBER = (f"backupd-{part}=" for part in ("job", "files", "record", "number"))
_NAME = re.compile("r[0-9a-f]{12}")


class _Listed(Struct):
    id: str
    time: datetime
    tags: list[str] | None = None

    def value_of(self, prefix: str) -> str:
        return next((tag.removeprefix(prefix) for tag in self.tags or () if tag.startswith(prefix)), "")


@dataclass(frozen=True)
class Snapshot:
    id: str
    time: datetime
    job: str
    name: str  # A backup's files and the record that holds its manifest have the same name.
    number: int | None  # Records count up, and the highest holds the marker. None for files.


@dataclass(frozen=True)
class Snapshots:
    all: tuple[Snapshot, ...] = ()
    is_complete: bool = True  # False if restic could not read some snapshot, which might be anything.
    foreign_ids: tuple[str, ...] = ()

    @property
    def records(self) -> list[Snapshot]:
        """Newest first."""
        records = (one for one in self.all if one.number is not None)
        return sorted(records, key=lambda one: (one.number, one.name), reverse=True)

    def files_of(self, name: str) -> Snapshot | None:
        return next((one for one in self.all if one.name == name and one.number is None), None)

    def record_of(self, name: str) -> Snapshot | None:
        return next((one for one in self.records if one.name == name), None)


def new_name() -> str:
    return "r" + secrets.token_hex(6)


def files_tag(name: str) -> str:
    return _FILES + name


def files_options(job: str, name: str) -> list[str]:
    return [f"--tag={_JOB}{job}", f"--tag={files_tag(name)}"]


def record_options(job: str, name: str, number: int) -> list[str]:
    return [f"--tag={_JOB}{job}", f"--tag={_RECORD}{name}", f"--tag={_NUMBER}{number}"]


def run_listing(restic: Restic) -> Outcome:
    return restic.run(["snapshots", "--json", "--no-lock"], is_patient=False)


def parse_listing(restic: Restic, outcome: Outcome) -> Snapshots:
    if outcome.exit_code:
        raise restic.failure("read", outcome)
    try:
        listed = msgspec.json.decode(outcome.output, type=list[_Listed] | None) or []
    except msgspec.MsgspecError as error:
        raise TransferError(f"restic's list of the snapshots is not readable: {error}") from error
    is_complete = not re.search(rb"could not load snapshot|failed to load snapshot|Ignoring", outcome.errors)
    by_id = {one.id: _recognise(one) for one in listed}
    foreign_ids = tuple(key for key, snapshot in by_id.items() if snapshot is None)
    return Snapshots(tuple(filter(None, by_id.values())), is_complete, foreign_ids)


def _recognise(listed: _Listed) -> Snapshot | None:
    job, number = listed.value_of(_JOB), listed.value_of(_NUMBER)
    if not job or not re.fullmatch("[0-9a-f]{64}", listed.id):
        return None
    if _NAME.fullmatch(name := listed.value_of(_FILES)):
        return Snapshot(listed.id, listed.time, job, name, None)
    if _NAME.fullmatch(name := listed.value_of(_RECORD)) and re.fullmatch("[0-9]{1,18}", number):
        return Snapshot(listed.id, listed.time, job, name, int(number))
    return None
