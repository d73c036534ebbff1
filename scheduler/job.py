"""A job: one config, its state and a clock. It turns the state into what the policy may know."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from policies.model import DAY_S, History, Slot
from scheduler.config.model import Config, Device
from scheduler.errors import UsageError
from scheduler.formats.marker import Backup, Hold, Marker, Stamp
from scheduler.state import locks
from scheduler.state.records import Run, Sighting, Verification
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

    @cached_property
    def state(self) -> State:
        return State(self.config.state_dir)

    @cached_property
    def planner(self) -> "Planner":
        from policies.planner import Planner

        return Planner(self.config.policy, len(self.config.devices))

    @property
    def usual_interval_s(self) -> float:
        return self.config.policy.max_interval_s or DAY_S

    def reopen_state(self) -> None:
        """Notice a database that was created or replaced since it was opened."""
        if opened := self.__dict__.pop("state", None):
            opened.close()

    def ignore_damaged_state(self) -> None:
        """For readers that can do with the devices alone."""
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
        """By name, or by place."""
        devices = self.config.devices
        matches = [it for it in devices if it.name == name]
        if not matches:
            places = (name.rstrip("/"), os.path.abspath(name))
            matches = [it for it in devices if str(it.location) in places]
        if not matches:
            names = ", ".join(device.name for device in devices)
            raise UsageError(f"there is no device named {name!r}", hint=f"the devices are: {names}")
        return matches[0]

    def sighting(self, device: Device) -> Sighting:
        return self.state.sightings.get(device.name) or Sighting()

    def backups(self) -> list[tuple[Device, Backup]]:
        """As last seen, newest first. The order does not depend on the clock."""
        found = [(device, self.sighting(device).backup) for device in self.config.devices]
        return sorted(
            ((it, backup) for it, backup in found if backup), key=lambda pair: -pair[1].stamp.serial
        )

    def last_stamp(self) -> Stamp | None:
        return self.state.last_stamp.get()

    def record_marker(self, device: Device, marker: Marker) -> None:
        if (sighting := Sighting("present", marker)) != self.sighting(device):
            self.state.sightings.put(sighting, device.name)
        last = self.last_stamp()
        if marker.backup and (last is None or marker.backup.stamp.serial > last.serial):
            self.state.last_stamp.put(marker.backup.stamp)

    def hold_on(self, device: Device) -> Hold | None:
        hold = self.state.holds.get(device.name)
        return hold if hold and hold.in_force(self.clock()) else None

    def verification_of(self, device: Device) -> Verification | None:
        """Of the backup that the device holds now."""
        found, backup = self.state.verifications.get(device.name), self.sighting(device).backup
        return found if found and backup and found.manifest_sha256 == backup.manifest_sha256 else None

    def holds_last_sound_backup(self, device: Device) -> bool:
        """And would have to give it up before it could take another."""
        if not device.in_place or not self.sighting(device).backup:
            return False
        return not any(self._is_sound(other) for other, _ in self.backups() if other != device)

    def history(self) -> History:
        runs, stamp = self.state.runs(_RUNS_LOOKED_AT, "backup"), self.last_stamp()
        slots = tuple(self._slot(device, runs) for device in self.config.devices)
        return History(slots, stamp.first_backup_time, stamp.policy_count) if stamp else History(slots)

    def failure_streak(self) -> list[Run]:
        """The backups that failed since the last success, newest first."""
        streak = []
        for run in self.state.runs(_RUNS_LOOKED_AT, "backup"):
            if run.succeeded:
                break
            if run.outcome == "failed":
                streak.append(run)
        return streak

    def _slot(self, device: Device, runs: list[Run]) -> Slot:
        sighting = self.sighting(device)
        is_usable = sighting.presence == "present" and not self._is_resting(device, runs)
        backup_time = sighting.backup.stamp.started if sighting.backup else None
        is_kept = (
            bool(self.hold_on(device))
            or self.holds_last_sound_backup(device)
            or self._is_next_to_fall(device, runs)
        )
        return Slot(backup_time, present=is_usable, held=is_kept)

    def _is_sound(self, device: Device) -> bool:
        verification = self.verification_of(device)
        return self.sighting(device).presence != "damaged" and not (
            verification and verification.problem_count
        )

    def _is_next_to_fall(self, device: Device, runs: list[Run]) -> bool:
        """Whatever keeps failing on an emptied in-place device may well fail on this one too."""
        if not device.in_place or not self.sighting(device).backup:
            return False
        emptied = (it for it in self.config.devices if it.in_place and not self.sighting(it).backup)
        return any(self._is_resting(it, runs) for it in emptied)

    def _is_resting(self, device: Device, runs: list[Run]) -> bool:
        """A device that keeps failing counts as absent for a while, or it would stop all backups."""
        own = [run for run in runs if run.device == device.name and run.outcome != "running"]
        last = own[:_FAILURES_BEFORE_REST]
        if len(last) < _FAILURES_BEFORE_REST or not all(run.device_at_fault for run in last):
            return False
        return 0 <= self.clock() - last[0].started < self.usual_interval_s
