"""A job: one config, its state and a clock."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from msgspec.structs import replace

from policies.model import DAY_S, History
from scheduler.config.model import Config, Device
from scheduler.errors import UsageError
from scheduler.formats.marker import Backup, Hold, Marker, Stamp
from scheduler.retention.history import history_of
from scheduler.retention.inventory import Inventory, KnownBackup, KnownDevice, capacity_of
from scheduler.state import locks
from scheduler.state.records import RELEASE, LastSeen, Run
from scheduler.state.store import State, StateDamaged

if TYPE_CHECKING:
    from policies.planner import Planner

Clock = Callable[[], float]

_FAILURES_BEFORE_REST = 3
_RUNS_LOOKED_AT = 200


class Job:
    def __init__(self, config: Config, clock: Clock = time.time) -> None:
        self.config = config
        self.clock = clock
        # By manifest digest, the marks that this user has set and that may be on no device yet.
        self.noted_marks: dict[str, str] = {}
        self._planners: dict[tuple[int, ...], Planner] = {}

    @cached_property
    def state(self) -> State:
        return State(self.config.state_dir)

    @property
    def planner(self) -> "Planner":
        from policies.planner import Planner
        from scheduler.state.policy_memory import PolicyMemory

        capacities = tuple(capacity_of(device, self.last_seen(device)) for device in self.config.devices)
        if capacities not in self._planners:
            memory = PolicyMemory(lambda: self.state)
            self._planners[capacities] = Planner(self.config.policy, len(capacities), capacities, memory)
        return self._planners[capacities]

    @property
    def is_without_config(self) -> bool:
        """Whether it only stands for the devices that were named with --from. It never writes to them."""
        return not self.config.path

    @property
    def usual_interval_s(self) -> float:
        return self.config.policy.max_interval_s or DAY_S

    def reopen_state(self) -> None:
        """Notice a database that was created or replaced since it was opened."""
        if opened := self.__dict__.pop("state", None):
            opened.close()

    def ignore_damaged_state(self) -> None:
        """Go on with a blank state if ours is damaged. Readers can do with the devices alone."""
        try:
            self.state.check()
        except StateDamaged:
            self.state = State(self.config.state_dir, blank=True)

    @contextmanager
    def writing(self, on_wait: Callable[[str], None] | None = None) -> Iterator[None]:
        """Be the job's one writer, with a state that is sound."""
        with locks.exclusive(self.config.state_dir, locks.WRITER, on_wait):
            self.reopen_state()
            self.state = State.open_or_replace(self.config.state_dir, self.clock())
            yield

    def device(self, name: str) -> Device:
        """Find a device by its name, or else by its place."""
        if device := self.find_device(name):
            return device
        names = ", ".join(device.name for device in self.config.devices)
        raise UsageError(f"there is no device named {name!r}", hint=f"the devices are: {names}")

    def find_device(self, name: str) -> Device | None:
        devices, places = self.config.devices, (name.rstrip("/"), os.path.abspath(name))
        named = [device for device in devices if device.name == name]
        return next(iter(named or [device for device in devices if str(device.location) in places]), None)

    def last_seen(self, device: Device) -> LastSeen:
        return self.state.last_seen.get(device.name) or LastSeen()

    def last_stamp(self) -> Stamp | None:
        return self.state.last_stamp.get()

    def record_marker(self, device: Device, marker: Marker) -> None:
        if (seen := LastSeen("present", marker)) != self.last_seen(device):
            self.state.last_seen.put(seen, device.name)
        if (
            abs(self.clock() - (self.state.seen_at.get(device.name) or 0)) >= 1
        ):  # Each write waits for the disk.
            self.state.seen_at.put(self.clock(), device.name)
        last = self.last_stamp()
        if marker.backup and (last is None or marker.backup.stamp.serial > last.serial):
            self.state.last_stamp.put(marker.backup.stamp)

    def inventory(self) -> Inventory:
        """The devices as they were last seen, with the holds that have not reached them yet."""
        runs = self.state.runs(_RUNS_LOOKED_AT, "backup")
        present = [device for device in self.config.devices if self.last_seen(device).presence == "present"]
        resting = [device for device in present if self._keeps_failing(device, runs)]
        if resting == present:  # A rest is for the sake of other devices.
            resting = []
        devices = (self._known_device(device, device in resting) for device in self.config.devices)
        return Inventory(tuple(devices), self.last_stamp())

    def backups(self) -> list[tuple[Device, Backup]]:
        """As last seen, newest first."""
        return [(known.device, known.backup) for known in self.inventory().backups()]

    def history(self) -> History:
        return history_of(self.inventory())

    def failure_streak(self) -> list[Run]:
        """The backups that failed since the last success, newest first."""
        streak = []
        for run in self.state.runs(_RUNS_LOOKED_AT, "backup"):
            if run.succeeded:
                break
            if run.outcome == "failed":
                streak.append(run)
        return streak

    def pending_holds(self, device: Device) -> dict[str | None, Hold]:
        """By id, the holds and releases that the device may not have yet. None stands for an empty one."""
        backups, requests = self.last_seen(device).backups, self.state.backup_holds.all()
        pending: dict[str | None, Hold] = {}
        if whole := self.state.device_holds.get(device.name):
            pending[backups[-1].id if backups else None] = whole
        pending |= {backup.id: requests[backup.id] for backup in backups if backup.id in requests}
        for backup in backups:
            hold = pending.get(backup.id, backup.hold) or RELEASE
            if (noted := self.noted_marks.get(backup.manifest_sha256, hold.infection)) != hold.infection:
                pending[backup.id] = replace(hold, infection=noted)
        return pending

    def infection_of(self, backup: Backup, pending: dict[str | None, Hold]) -> str:
        """Why the backup counts as infected. It is empty unless the backup is marked."""
        hold = pending.get(backup.id, backup.hold) or RELEASE
        return self.noted_marks.get(backup.manifest_sha256, hold.infection)

    def _known_device(self, device: Device, is_resting: bool) -> KnownDevice:
        seen, pending, now = self.last_seen(device), self.pending_holds(device), self.clock()
        checks, whole_check = self.state.backup_checks.all(), self.state.verifications.get(device.name)

        def in_force(hold: Hold | None) -> Hold | None:
            return hold if hold and hold.in_force(now) else None

        def know(backup: Backup) -> KnownBackup:
            # A state of format 1 keeps the damage to a device's one backup in the record of the device.
            check = checks.get(backup.id) or whole_check
            is_damaged = check and check.manifest_sha256 == backup.manifest_sha256 and check.problem_count
            hold, infection = (
                in_force(pending.get(backup.id, backup.hold)),
                self.infection_of(backup, pending),
            )
            return KnownBackup(device, backup, hold, check if is_damaged else None, infection)

        whole_hold = None if seen.backups else pending.get(None, seen.marker.hold if seen.marker else None)
        return KnownDevice(device, seen, tuple(map(know, seen.backups)), in_force(whole_hold), is_resting)

    def _keeps_failing(self, device: Device, runs: list[Run]) -> bool:
        own = [run for run in runs if run.device == device.name and run.outcome != "running"]
        last = own[:_FAILURES_BEFORE_REST]
        if len(last) < _FAILURES_BEFORE_REST or not all(run.device_at_fault for run in last):
            return False
        return 0 <= self.clock() - last[0].started < self.usual_interval_s
