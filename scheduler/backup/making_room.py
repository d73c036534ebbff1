"""Sees to it that a backup fits on its device, and explains it when it cannot."""

import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

from scheduler.backup.growth import describe_growth
from scheduler.devices.bookkeeping import record_space
from scheduler.devices.reading import is_being_read
from scheduler.errors import BackupdError, DiskFull
from scheduler.formats.listing import Listing
from scheduler.formats.marker import Backup
from scheduler.job import Job
from scheduler.retention.history import exposure_of, history_of
from scheduler.retention.inventory import Inventory, KnownBackup, KnownDevice
from scheduler.retention.room import choose_to_give_up, describe_surge, shortfall, with_mark
from scheduler.retention.rules import Purpose, objection_to_dropping
from scheduler.state.records import HistoryMark, RoomLog
from scheduler.stores.interface import Draft, Store
from scheduler.stores.space import Room, Space
from scheduler.text import count_of, format_size


class NoRoom(DiskFull):
    """It was foreseen, so nothing was written or dropped."""


class RoomMaker:
    def __init__(
        self, job: Job, store: Store, displaced: Sequence[KnownBackup], may_flush_history: bool
    ) -> None:
        """`displaced` is what the policy would drop after the commit."""
        self.given_up: list[str] = []
        self._job = job
        self._store = store
        self._device = store.device
        self._displaced_ids = [backup.id for backup in displaced]
        self._may_flush_history = may_flush_history
        self._growth = ""
        self._new_bytes = 0

    def choose(self, draft: Draft) -> list[Backup]:
        """The backups that must go first. Raises NoRoom if none may go, or if that would not help."""
        space, inventory = self._store.space(), self._job.inventory()
        device = inventory.of(self._device)
        self._note_growth(draft)

        def lacking(backups: Sequence[KnownBackup]) -> Room:
            needed = draft.needs([known.backup for known in backups])
            return shortfall(space, self._device.max_size, needed, (known.id for known in backups))

        if not any(lacking([])):
            return []
        chosen = choose_to_give_up(self._candidates(inventory, device), lacking)
        if not chosen and not self._exceeds_max_size(space, draft.needs()):
            return []  # With nothing to lose, the disk itself may decide: it may well compress.
        if any(still := lacking(chosen)):
            raise self._refusal(device, still, chosen)
        if not self._may_flush_history:
            self._refuse_surge(inventory, device, chosen)
        self.given_up += (known.id for known in chosen)
        return [known.backup for known in chosen]

    def require_fit_in_place(self, draft: Draft, displaced: Sequence[Backup], listing: Listing) -> None:
        self._note_growth(draft)
        if not displaced and self._device.max_size is None:
            return
        space, needed = self._store.space(), draft.needs(displaced).bytes
        freed = space.freed_by([backup.id for backup in displaced]).bytes
        limits = [space.free.bytes + freed] if space.free else []
        limits += [self._device.max_size - space.used_bytes + freed] if self._device.max_size else []
        if limits and needed > min(limits):
            size = sum(entry.stored_bytes for entry in listing.entries())
            raise NoRoom(
                f"{self._device.name} is too small: the backup needs {format_size(size)}, "
                f"and there is room for {format_size(max(0, size - (needed - min(limits))))}",
                hint="exclude something, or use a larger device",
            )

    def still_to_displace(self, device: KnownDevice) -> list[KnownBackup]:
        """What must go, now that making room may have dropped others. Destroyed backups go first."""
        by_id = {backup.id: backup for backup in device.backups}
        ids = dict.fromkeys([*(backup.id for backup in _destroyed_on(device)), *self._displaced_ids])
        left = [by_id[backup_id] for backup_id in ids if backup_id in by_id]
        return left[: max(0, len(device.backups) + 1 - device.capacity)]

    def record_success(self) -> None:
        job, name = self._job, self._device.name
        inventory = job.inventory()
        log = RoomLog() if self._may_flush_history else job.state.room_logs.get(name) or RoomLog()
        mark = self._mark(inventory, inventory.of(self._device))
        job.state.room_logs.put(with_mark(log, mark, made_room=bool(self.given_up)), name)

    def explain_full_disk(self, draft: Draft, error: DiskFull) -> DiskFull:
        """Clear away what was written, and say what it would have taken."""
        with suppress(BackupdError):
            draft.abort()
            record_space(self._job, self._store)
        if isinstance(error, NoRoom):
            return error
        free = self._job.state.free_bytes.get(self._device.name)
        count = len(self._store.marker.backups)
        remedies = "Free some space, exclude something, or see `overwrite: in-place`"
        if (self._device.max_backups or 1) > 1:
            remedies = (
                "Free some space or exclude something. With max_size set, old backups are dropped in time"
            )
        with suppress(BackupdError):
            remedies += self._name_protected()
        return DiskFull(
            f"{self._device.name} is full: this backup needs {format_size(self._new_bytes)} of free space"
            + ("" if free is None else f", and {format_size(free)} is free")
            + self._growth,
            hint={0: "", 1: "its old backup is intact. "}.get(count, "its backups are intact. ") + remedies,
        )

    def _note_growth(self, draft: Draft) -> None:
        """This is done beforehand, since a failed `fill` leaves the draft unable to say."""
        self._growth = describe_growth(draft.growth())
        self._new_bytes = draft.needs().bytes  # This counts whole blocks, and the directories too.

    def _candidates(self, inventory: Inventory, device: KnownDevice) -> Iterator[KnownBackup]:
        job = self._job
        if len(device.backups) < 2:
            return
        order = job.planner.missed_least(history_of(inventory), job.clock(), inventory.devices.index(device))
        infected = [backup for backup in device.backups if backup.infection]
        first = [*_destroyed_on(device), *infected, *self.still_to_displace(device)]
        for backup in dict.fromkeys([*first, *(device.backups[i] for i in order)]):
            is_read = is_being_read(job, self._store, backup)
            if objection_to_dropping(inventory, backup, Purpose.MAKE_ROOM, is_read) is None:
                yield backup

    def _exceeds_max_size(self, space: Space, needed: Room) -> bool:
        return self._device.max_size is not None and space.used_bytes + needed.bytes > self._device.max_size

    def _refusal(self, device: KnownDevice, still: Room, droppable: Sequence[KnownBackup]) -> NoRoom:
        lack = format_size(still.bytes) if still.bytes else count_of(still.inodes, "inode")
        even = f" even without {count_of(len(droppable), 'older backup')}" if droppable else ""
        bound = "raise max_size, " if self._device.max_size else "free some space, "
        return NoRoom(
            f"{device.name} is full: this backup needs {format_size(self._new_bytes)}, and "
            f"{lack} would be lacking{even}{self._growth}",
            hint=f"nothing was dropped. {bound.capitalize()}or exclude something{self._name_protected()}",
        )

    def _name_protected(self) -> str:
        """A sentence on the older backups that would make room, but may not go."""
        inventory = self._job.inventory()
        device = inventory.of(self._device)
        droppable, causes = set(self._candidates(inventory, device)), []
        for backup in (backup for backup in device.backups[:-1] if backup not in droppable):
            if backup.hold:
                causes.append("held (release one)")
            elif is_being_read(self._job, self._store, backup):
                causes.append("being read")
            elif objection_to_dropping(inventory, backup, Purpose.MAKE_ROOM) is None:
                causes.append("kept by also_keep (`backupd forget` one)")
        counts = ", ".join(f"{count} {cause}" for cause, count in Counter(causes).items())
        return f". Older backups that may not go: {counts}" if causes else ""

    def _refuse_surge(self, inventory: Inventory, device: KnownDevice, chosen: list[KnownBackup]) -> None:
        job = self._job
        gone = {backup.id for backup in chosen}
        surplus = len(device.backups) - len(gone) + 1 - device.capacity
        gone.update(
            [backup_id for backup_id in self._displaced_ids if backup_id not in gone][: max(0, surplus)]
        )
        loss_s = exposure_of(inventory, job.config.policy, job.clock(), gone, fresh_on=device).loss_s
        after = HistoryMark(job.clock(), len(device.backups) - len(gone) + 1, loss_s)
        log = job.state.room_logs.get(device.name) or RoomLog()
        which = f" --device {shlex.quote(device.name)}" if len(inventory.devices) > 1 else ""
        bound = "raise max_size, " if self._device.max_size else ""
        if harm := describe_surge(log, self._mark(inventory, device), after, job.usual_interval_s):
            raise NoRoom(
                f"{device.name} is full: making room for {format_size(self._new_bytes)} "
                f"would {harm}{self._growth}",
                hint=f"nothing was dropped. Exclude or remove what does not belong, {bound}"
                f"or accept the loss with `backupd backup --make-room{which}`",
            )

    def _mark(self, inventory: Inventory, device: KnownDevice) -> HistoryMark:
        now = self._job.clock()
        return HistoryMark(
            now, len(device.backups), exposure_of(inventory, self._job.config.policy, now).loss_s
        )


def _destroyed_on(device: KnownDevice) -> list[KnownBackup]:
    return [backup for backup in device.backups if backup.is_destroyed and not backup.hold]
