"""What training minimises: the loss beside the joint greedy's, plus a price on backups."""

import math

import numpy as np

from policies.exposure.dwell import Dwell
from policies.several.network import PARAMETER_COUNT, JointNetwork, unflatten
from policies.training.exposure.episode import share_table
from policies.training.exposure.fitness import BACKUP_PRICE
from policies.training.several.episode import play
from policies.training.several.scenarios import Scenario

_REGRET_PENALTY = 3.0  # Falling behind greedy counts this much extra.
_LARGEST_PENALISED_REGRET = 0.08  # One disaster must not drown out what the other trials say.
_UNTRAINED = unflatten(np.zeros(PARAMETER_COUNT))


class Trial:
    def __init__(self, scenario: Scenario, band: int) -> None:
        self.scenario = scenario
        self._band = band
        dwell = Dwell(1.0, scenario.dwell)
        self._table = share_table(dwell)
        self._mean_dwell = dwell.mean_s
        self.greedy_loss, _ = self.play(_UNTRAINED, is_unhurried=True)

    def play(self, network: JointNetwork, is_unhurried: bool = False) -> tuple[float, float]:
        """The loss and the wait, in horizons."""
        restored_age, wait = play(network, self._band, self.scenario, self._table, is_unhurried)
        return restored_age - self._mean_dwell, wait

    def regret(self, network: JointNetwork) -> float:
        """By what share the network loses more than greedy. Negative is better."""
        return math.log(self.play(network)[0] / self.greedy_loss)

    def cost(self, network: JointNetwork) -> float:
        loss, wait = self.play(network)
        regret = math.log(loss / self.greedy_loss)
        penalty = _REGRET_PENALTY * min(max(regret, 0.0), _LARGEST_PENALISED_REGRET)
        return regret + penalty + BACKUP_PRICE * math.log(self.scenario.max_interval / wait)
