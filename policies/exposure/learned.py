"""The trained policy: one network corrects greedy's cost of each backup, another picks the wait."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

from policies.backups import is_writable, newest_first
from policies.exposure import features
from policies.exposure.dwell import TOTAL_LOSS_HORIZONS
from policies.exposure.greedy import Greedy, cheapest_writable
from policies.exposure.networks import SHIPPED_WEIGHTS, load_bands
from policies.model import Decision, History, Settings
from policies.weights import digest_of


class Learned(Greedy):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._bands = load_bands(settings.weights or SHIPPED_WEIGHTS)
        self._horizon_s = settings.horizon_s
        self._typical_dwell = settings.typical_dwell_s / settings.horizon_s
        self._longest = self.max_interval_s / settings.horizon_s
        low, high = features.DWELL_RANGE
        self.is_trained = low <= self._typical_dwell <= high and self._longest <= features.LONGEST_INTERVAL
        self._trust, self._patience = 1.0, 0.0

    def variant(self, trust: float, patience: float) -> "Learned":
        """With the network's correction scaled by `trust`, and a leaning to refresh the newest backup."""
        other = copy(self)
        other._trust, other._patience = trust, patience
        return other

    def describe_networks(self) -> str:
        return repr({start: digest_of(networks) for start, networks in self._bands.items()})

    def step_s(self, k: int) -> float:
        """With backups much more frequent than the finest step, decide once a step and refresh between."""
        finest_s = features.finest_step(k, self._typical_dwell) * self._horizon_s
        return max(1.0, finest_s // self.max_interval_s) * self.max_interval_s

    def describe(self) -> str:
        if not self.is_trained:
            return "greedy, as these settings are outside what the learned policy was trained for"
        return "learned"

    def wait_s(self, history: History) -> float:
        k = _rotating_count(history)
        shortest = self._shortest(k)
        if not self.is_trained or shortest >= self._longest:
            return self.max_interval_s
        backups = newest_first(history)
        ages = [(backups[0].time - backups[rank].time) / self._horizon_s for rank in (1, -2, -1)]
        band = self._band(k)
        state = features.wait_features(k, band, self._typical_dwell, shortest, self._longest, *ages)
        wait_s = (
            features.wait_from(self._bands[band].haste(state), k, shortest, self._longest) * self._horizon_s
        )
        return max(self.settings.min_interval_s, min(self.max_interval_s, round(wait_s, 3)))

    def choose(self, history: History, at: float) -> Decision:
        if not self.is_trained:
            return super().choose(history, at)
        backups, k = newest_first(history), _rotating_count(history)
        newest = backups[0]
        step_s = self.step_s(k)
        if step_s > self.max_interval_s:
            if at // step_s == newest.time // step_s and is_writable(history.slots[newest.device]):
                return Decision(newest.device, at, self.explain(backups, 0, at))
        else:
            step_s = max(self._shortest(k) * self._horizon_s, min(at - newest.time, self.max_interval_s))
        needed_at = max(at, newest.time + step_s) + step_s / 2
        scores = self._scores([needed_at - backup.time for backup in backups], step_s, k)
        rank = cheapest_writable(history, backups, scores)
        return Decision(backups[rank].device, at, self.explain(backups, rank, at))

    def decide(self, history: History, now: float) -> Decision:
        decision = super().decide(history, now)
        wait_s = decision.due_at - newest_first(history)[0].time
        if wait_s >= 0.9 * self.max_interval_s:
            return decision
        return replace(decision, reason=f"{decision.reason}; sooner is safer")

    def _scores(self, ages_s: Sequence[float], step_s: float, k: int) -> list[float]:
        band = self._band(k)
        context = features.context_features(k, band, self._typical_dwell, step_s / self._horizon_s)
        usual_cost = features.usual_log_cost(k, self._typical_dwell)
        with_fresh_s = (step_s / 2, *ages_s)
        shares = [self.dwell.delayed_share(age_s) for age_s in with_fresh_s]
        ages = [min(age_s / self._horizon_s, TOTAL_LOSS_HORIZONS) for age_s in with_fresh_s]
        ages.append(TOTAL_LOSS_HORIZONS)
        costs, rows = [], []
        for rank in range(len(ages_s)):
            younger, age, older = ages[rank : rank + 3]
            share, ends = shares[rank + 1], (rank == 0, rank == len(ages_s) - 1)
            costs.append(features.log_cost(shares[rank], share, age, older))
            relative_cost = costs[-1] - usual_cost
            rows.append(
                features.backup_features(relative_cost, share, younger, age, older, *ends, context[-1])
            )
        corrections = (self._trust * self._bands[band].corrections(rows, context)).tolist()
        corrections[0] -= self._patience
        return list(map(features.score, costs, corrections))

    def _shortest(self, k: int) -> float:
        worthwhile = min(self._longest, features.finest_step(k, self._typical_dwell))
        return max(self.settings.min_interval_s / self._horizon_s, worthwhile)

    def _band(self, k: int) -> int:
        return max(start for start in self._bands if start <= k)


def _rotating_count(history: History) -> int:
    return max(2, sum(not slot.held for slot in history.slots))
