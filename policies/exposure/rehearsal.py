"""Play policies out on a virtual clock, within a fixed amount of work.

Work is counted rather than timed, so that every machine comes to the same result.
"""

import math

from policies.backups import DatedBackup
from policies.exposure.dwell import Dwell
from policies.exposure.learned import Learned
from policies.exposure.score import score_schedule, standard_period_s
from policies.model import Decision, History, Settings, Slot
from policies.paced import PacedPolicy

# Work is in units of weighing one backup, which takes a few microseconds.
_WORK = 80_000
_DECISION_WORK = 10
_SIMPLE_SHARE = 0.5  # Of the work, for a policy without a network.
_RECORDING_WORK = 0.4
_SCORING_WORK = 100  # For each device.
_SAMPLES = 4000


class Rehearsals:
    def __init__(self, settings: Settings, k: int) -> None:
        self._settings = settings
        self._k = k
        self._dwell = Dwell(settings.horizon_s, settings.typical_dwell_s)
        self._start, self._end = standard_period_s(settings)
        self._work_left: float = _WORK

    def can_compare(self, learned: Learned) -> bool:
        """Whether the work is likely to suffice for this policy and a simple one."""
        deciding = self._end / learned.step_s(self._k) * (self._k + _DECISION_WORK)
        recording = self._end / learned.max_interval_s * _RECORDING_WORK
        return (1 + _SIMPLE_SHARE) * deciding + 2 * recording <= self._work_left

    def loss_s(self, policy: PacedPolicy) -> float:
        """The loss once the schedule has settled, or infinity if the work runs out."""
        backups = [DatedBackup(device * self._settings.min_interval_s, device) for device in range(self._k)]
        slots = [Slot(backup.time) for backup in backups]
        interval_s = policy.max_interval_s
        stride = round(policy.step_s(self._k) / interval_s) if isinstance(policy, Learned) else 1
        streak = 0
        while (last := backups[-1]).time < self._end:
            if self._work_left <= 0:
                return math.inf
            decision = self._ask(policy, slots, last)
            device, due_at = decision.device, decision.due_at
            assert device is not None
            refreshes = 0
            if math.isclose(due_at - last.time, interval_s):
                streak = streak + 1 if device == last.device else 0
                refreshes = int(-(due_at // interval_s + 1) % stride)  # To the end of the step.
                if streak == 3:  # Shorter runs are not worth a search.
                    newest = DatedBackup(due_at + refreshes * interval_s, device)
                    refreshes += stride * self._idle_steps(policy, slots, newest, stride * interval_s)
            backups.extend(DatedBackup(due_at + i * interval_s, device) for i in range(refreshes + 1))
            slots[device] = Slot(backups[-1].time)
            self._work_left -= (refreshes + 1) * _RECORDING_WORK
        self._work_left -= self._k * _SCORING_WORK
        return score_schedule(backups, self._dwell, self._start, self._end, _SAMPLES).loss_s

    def _idle_steps(self, policy: PacedPolicy, slots: list[Slot], newest: DatedBackup, step_s: float) -> int:
        """For how many more steps only the newest backup is refreshed. With few devices, that is most."""

        def is_idle(steps: int) -> bool:
            time = newest.time + (steps - 1) * step_s
            if time >= self._end:
                return False
            decision = self._ask(policy, slots, DatedBackup(time, newest.device))
            is_unhurried = math.isclose(decision.due_at - time, policy.max_interval_s)
            return decision.device == newest.device and is_unhurried

        idle, leap = 0, 2
        while is_idle(idle + leap):
            idle, leap = idle + leap, 2 * leap
        while leap := leap // 2:
            idle += leap * is_idle(idle + leap)
        return idle

    def _ask(self, policy: PacedPolicy, slots: list[Slot], newest: DatedBackup) -> Decision:
        self._work_left -= (self._k + _DECISION_WORK) * (1 if isinstance(policy, Learned) else _SIMPLE_SHARE)
        shown = (*slots[: newest.device], Slot(newest.time), *slots[newest.device + 1 :])
        return policy.decide(History(shown), newest.time)
