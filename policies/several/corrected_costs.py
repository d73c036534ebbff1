"""Greedy's costs as the joint network corrects them, and the wait that it picks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from policies.exposure.features import wait_from
from policies.exposure.networks import Floats
from policies.model import Settings
from policies.several import features
from policies.several.costs import Devices, Values, drop_cost
from policies.several.greedy import GreedyCosts
from policies.several.network import LARGEST_CORRECTION, JointNetwork
from policies.weights import digest_of


class Variant(NamedTuple):
    """Each is a number, or a column of them for jobs that are weighed side by side."""

    trust: Values  # The factor on the network's corrections. With 0 the policy is greedy.
    patience: Values  # A leaning to refresh the newest backup.


GREEDY = Variant(0.0, 0.0)
AS_TRAINED = Variant(1.0, 0.0)


class CorrectedCosts(GreedyCosts):
    def __init__(self, settings: Settings, capacities: Sequence[int], bands: dict[int, JointNetwork]) -> None:
        super().__init__(settings, capacities)
        self._capacities = np.array(capacities, dtype=float)
        self._total = sum(capacities)
        self._largest = max(capacities)
        self._band = max(start for start in bands if start <= self._total)
        self._network = bands[self._band]
        self._typical_dwell = settings.typical_dwell_s / settings.horizon_s

    def describe_network(self) -> str:
        return f"{self._band} {digest_of(self._network)}"

    def best_wait_s(self) -> float:
        """Whatever the schedule's bounds may be."""
        k = len(self._capacities)
        state = features.wait_features(self._total, self._band, k, self._typical_dwell, self.risk)
        haste = float(self._network.wait @ state)
        return self.dwell.horizon_s * wait_from(haste, self._total, 0.0, math.inf)

    def weigh(
        self, ages_s: Floats, devices: Devices, step_s: float, is_apart: bool, variant: Variant
    ) -> tuple[Floats, Floats]:
        """The cost of dropping each backup, and that of writing to the device with the newest.

        The ages are those at the time of the run, and the next run follows after `step_s`.
        """
        k, step = len(self._capacities), step_s / self.dwell.horizon_s
        context = features.context_features(
            self._total, self._band, k, self._largest, self._typical_dwell, step, self.risk, is_apart
        )
        around = self.surroundings(ages_s + step_s / 2, devices, step_s / 2)
        costs = drop_cost(around, self.risk)
        usual_cost = features.usual_cost(self._total, self._typical_dwell)
        columns = features.backup_features(
            around, _trio(costs), _trio(self._capacities[devices]), usual_cost, self.risk, context[-1]
        )
        rows = np.array(columns).reshape(len(columns), -1).T
        corrections = variant.trust * self._network.corrections(rows, np.array(context)).reshape(costs.shape)
        corrections[..., :1] -= variant.patience
        repeat_correction = min(float(self._network.repeat @ context), LARGEST_CORRECTION)
        return costs * np.exp(corrections), self.repeat_cost(around) * np.exp(
            variant.trust * repeat_correction
        )


def _trio(values: Floats) -> features.Trio:
    younger = np.concatenate((values[..., :1], values[..., :-1]), axis=-1)
    older = np.concatenate((values[..., 1:], values[..., -1:]), axis=-1)
    return younger, values, older
