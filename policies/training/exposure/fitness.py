"""What training minimises: loss beside the best untrained policy's, plus a price on backups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from policies.exposure.dwell import Dwell
from policies.exposure.networks import PARAMETER_COUNT, Floats, Networks, unflatten
from policies.training.exposure.episode import play, share_table
from policies.training.exposure.scenarios import Scenario

BACKUP_PRICE = 0.03  # Twice as many backups must cut the loss by 2% (this times ln 2).
_REGRET_PENALTY = 4.0  # Falling behind an untrained policy counts this much extra.
_HARD_WEIGHT = 0.15
_UNTRAINED = unflatten(np.zeros(PARAMETER_COUNT))


class Trial:
    """A scenario, with the better of greedy and round-robin as the mark to beat."""

    def __init__(self, scenario: Scenario, band: int) -> None:
        self.scenario, self._band = scenario, band
        dwell = Dwell(1.0, scenario.dwell)
        self._table, self._mean_dwell = share_table(dwell), dwell.mean_s
        self._best_loss, self._rate = min(self.play(_UNTRAINED, ring) for ring in (False, True))

    def play(self, networks: Networks, ring: bool = False) -> tuple[float, float]:
        """The loss in horizons, and the backups per horizon."""
        restored_age, rate = play(networks, self._band, self.scenario, self._table, ring)
        return restored_age - self._mean_dwell, rate

    def regret(self, networks: Networks) -> float:
        """By what share the networks lose more than the mark. Negative is better."""
        return math.log(self.play(networks)[0] / self._best_loss)

    def cost(self, networks: Networks) -> float:
        loss, rate = self.play(networks)
        regret = math.log(loss / self._best_loss)
        return regret + _penalty(regret) + BACKUP_PRICE * math.log(rate / self._rate)


class Exam(NamedTuple):
    """The trials that all candidates of a generation face."""

    drawn: Sequence[Trial]
    hard: Sequence[Trial]  # Lost by an earlier generation. Only falling behind counts here.
    common: Sequence[tuple[float, Trial]]  # Settings that many users have, each with its weight.

    def cost(self, parameters: Floats) -> float:
        networks = unflatten(np.ascontiguousarray(parameters))
        drawn = sum(trial.cost(networks) for trial in self.drawn) / len(self.drawn)
        hard = sum(_penalty(trial.regret(networks)) for trial in self.hard) / max(1, len(self.hard))
        common = sum(weight * trial.cost(networks) for weight, trial in self.common)
        return drawn + _HARD_WEIGHT * hard + common


def _penalty(regret: float) -> float:
    # Capped, so that one disaster does not drown out what the other trials say.
    return _REGRET_PENALTY * min(max(regret, 0.0), 0.06)
