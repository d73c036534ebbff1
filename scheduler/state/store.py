"""The state database: small JSON records in SQLite, which readers can open while a backup runs."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Generic, TypeVar

import msgspec

from scheduler.errors import BackupdError
from scheduler.formats.marker import Hold, NewerFormat, Stamp
from scheduler.state.records import (
    DeviceUse,
    GuardBaseline,
    LastSeen,
    Mount,
    RoomLog,
    Run,
    RunKind,
    Suspicion,
    Verification,
)

T = TypeVar("T")

FORMAT = 2
DATABASE_NAME = "state.db"
_KEPT_RUNS = 10_000
_SCHEMA = f"""
PRAGMA journal_mode = WAL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS records (kind TEXT, name TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, name));
CREATE TABLE IF NOT EXISTS runs (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT, value TEXT NOT NULL);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class StateDamaged(BackupdError):
    def __init__(self, path: str, cause: object) -> None:
        super().__init__(
            f"the state database {path} is damaged: {cause}",
            hint="the backups are not affected: `backupd recover` rebuilds it from the devices",
        )


class Records(Generic[T]):
    """Values of one kind, by device name or backup id. A value of the whole job has no name."""

    def __init__(self, state: "State", kind: str, value_type: type[T]) -> None:
        self._state = state
        self._kind = kind
        self._type = value_type

    def all(self) -> dict[str, T]:
        rows = self._state.query("SELECT name, value FROM records WHERE kind = ?", self._kind)
        return {json.loads(name): self._state.decode(value, self._type) for name, value in rows}

    def get(self, name: str = "") -> T | None:
        rows = self._state.query(
            "SELECT value FROM records WHERE kind = ? AND name = ?", self._kind, json.dumps(name)
        )
        return self._state.decode(rows[0][0], self._type) if rows else None

    def put(self, value: T, name: str = "") -> None:
        self._state.query(
            "REPLACE INTO records VALUES (?, ?, ?)", self._kind, json.dumps(name), _encode(value)
        )

    def delete(self, name: str = "") -> None:
        self._state.query("DELETE FROM records WHERE kind = ? AND name = ?", self._kind, json.dumps(name))


class State:
    def __init__(self, directory: str, create: bool = False, blank: bool = False) -> None:
        """Without `create`, a state that does not exist reads as a blank one, which lives in memory."""
        self.directory = directory
        self.path = os.path.join(directory, DATABASE_NAME)
        self._database = self._open(create, blank)
        self.job_id = Records(self, "job", str)
        self.last_stamp = Records(self, "stamp", Stamp)
        self.last_seen = Records(self, "sighting", LastSeen)
        self.seen_at = Records(self, "seen_at", float)
        self.missed_at = Records(self, "missed_at", float)  # When it was first found to be away.
        self.device_use = Records(self, "use", DeviceUse)
        self.room_logs = Records(self, "room", RoomLog)
        self.free_bytes = Records(self, "free_bytes", int)
        # These holds and releases wait to be written to their devices.
        self.device_holds = Records(self, "hold", Hold)
        self.backup_holds = Records(self, "backup_hold", Hold)
        self.verifications = Records(self, "verification", Verification)
        self.compared_at = Records(self, "compared_at", float)  # When its newest backup met the sources.
        self.ping_failure = Records(self, "ping_failure", str)
        self.backup_checks = Records(self, "backup_check", Verification)
        self.suspicion = Records(self, "suspicion", Suspicion)
        self.guard_waived = Records(self, "guard_waived", bool)  # By `resume`, until a backup succeeds.
        self.guard_baseline = Records(self, "guard_baseline", GuardBaseline)
        self.mounts = Records(self, "mount", Mount)
        self.looked_at = Records(self, "looked_at", float)
        self.traceless_changes = Records(self, "traceless", tuple[bytes, ...])
        self.guard_memory = Records(self, "guard_memory", bytes)

    @classmethod
    def open_or_replace(cls, directory: str, now: float) -> "State":
        """The caller must hold the writer's lock. A damaged database is set aside, and a new one begun."""
        try:
            state = cls(directory, create=True)
            state.check()
        except StateDamaged:
            path = os.path.join(directory, DATABASE_NAME)
            for suffix in ("-wal", "-shm", ""):
                with suppress(FileNotFoundError):
                    os.rename(path + suffix, f"{path}.damaged-{now:.0f}{suffix}")
            state = cls(directory, create=True)
        return state

    def check(self) -> None:
        if (verdict := self.query("PRAGMA quick_check(1)")[0][0]) != "ok":
            raise StateDamaged(self.path, verdict)
        for records in vars(self).values():
            if isinstance(records, Records):
                records.all()
        self.runs(limit=100)

    def add_run(self, run: Run) -> Run:
        with self._explained():  # SQLite before 3.35 has no RETURNING.
            cursor = self._database.execute("INSERT INTO runs VALUES (NULL, ?, ?)", (run.kind, _encode(run)))
        run.id = cursor.lastrowid or 0
        self.query("DELETE FROM runs WHERE id <= ?", run.id - _KEPT_RUNS)
        return run

    def update_run(self, run: Run) -> None:
        self.query("UPDATE runs SET value = ? WHERE id = ?", _encode(run), run.id)

    def runs(self, limit: int, kind: RunKind | None = None) -> list[Run]:
        """Newest first."""
        rows = self.query(
            "SELECT id, value FROM runs WHERE kind = coalesce(?, kind) ORDER BY id DESC LIMIT ?", kind, limit
        )
        return [msgspec.structs.replace(self.decode(value, Run), id=run_id) for run_id, value in rows]

    def run_that_made(self, backup_id: str) -> Run | None:
        field = _encode({"backup": backup_id}).strip("{}")
        rows = self.query("SELECT value FROM runs WHERE instr(value, ?) ORDER BY id DESC LIMIT 1", field)
        return self.decode(rows[0][0], Run) if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.query("BEGIN IMMEDIATE")
        try:
            yield
        except BaseException:
            self._database.rollback()
            raise
        self.query("COMMIT")

    @contextmanager
    def without_waiting(self) -> Iterator[None]:
        """Inside, a write fails at once if another is under way."""
        ((timeout_ms,),) = self.query("PRAGMA busy_timeout")
        self.query("PRAGMA busy_timeout = 0")
        try:
            yield
        finally:
            self.query(f"PRAGMA busy_timeout = {timeout_ms:d}")

    def query(self, sql: str, *parameters: object) -> list[Any]:
        with self._explained():
            return self._database.execute(sql, parameters).fetchall()

    def decode(self, text: str, value_type: type[T]) -> T:
        try:
            return msgspec.convert(json.loads(text), value_type)
        except (ValueError, TypeError, msgspec.MsgspecError) as error:
            raise StateDamaged(self.path, error) from error

    def close(self) -> None:
        self._database.close()

    def _open(self, create: bool, blank: bool) -> sqlite3.Connection:
        if create:
            os.makedirs(self.directory, mode=0o700, exist_ok=True)
        try:
            exists = not blank and os.stat(self.path).st_size > 0
        except FileNotFoundError:
            exists = False
        except PermissionError as error:
            hint = "run this as the user who runs the backups, with sudo perhaps"
            raise BackupdError(f"cannot read {self.path}: {error.strerror}", hint) from error
        with self._explained():
            place = self.path if exists or create else ":memory:"
            database = sqlite3.connect(place, timeout=30, isolation_level=None, check_same_thread=False)
            (found,) = database.execute("PRAGMA user_version").fetchone()
            if found > FORMAT:
                raise NewerFormat(self.path, found, FORMAT)
            # The records of format 1 read as they are, so only a writer need mark the file as newer.
            if found == 0 or (found < FORMAT and create):
                database.executescript(_SCHEMA)
        return database

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise StateDamaged(self.path, error) from error
            hint = "check the free space and the permissions of state_dir"
            raise BackupdError(f"cannot use {self.path}: {error}", hint) from error


def _encode(value: object) -> str:
    # The standard encoder, unlike msgspec's, accepts the surrogates that stand for undecodable bytes.
    return json.dumps(msgspec.to_builtins(value))
