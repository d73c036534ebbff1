"""Take the device and the drop that leave the least loss, over all devices together."""

from collections.abc import Sequence

import numpy as np

from policies.exposure.dwell import Dwell, counted_device_loss
from policies.exposure.networks import Floats
from policies.exposure.score import delayed_shares
from policies.model import Settings
from policies.several.costs import (
    NO_DEVICE,
    Devices,
    Surroundings,
    Values,
    drop_cost,
    repeat_cost,
    surroundings,
)
from policies.several.policy import Choice, StockPolicy, adding, replacing
from policies.several.stock import Stock


class GreedyCosts:
    """Greedy's costs for one job. The arrays' last axis runs from the newest backup to the oldest."""

    def __init__(self, settings: Settings, capacities: Sequence[int]) -> None:
        self.dwell = Dwell(settings.horizon_s, settings.typical_dwell_s)
        self.risk = counted_device_loss(settings, capacities) / len(capacities)

    def surroundings(self, ages_s: Floats, devices: Devices, fresh_age_s: float) -> Surroundings:
        """The backups at these ages, beside a new one."""
        shape = (*ages_s.shape[:-1], ages_s.shape[-1] + 2)
        padded_s = np.full(shape, self.dwell.total_loss_s)
        padded_s[..., 0] = fresh_age_s
        padded_s[..., 1:-1] = np.maximum(ages_s, fresh_age_s)
        padded_s = np.minimum(padded_s, self.dwell.total_loss_s)
        padded_devices = np.full(shape, NO_DEVICE)
        padded_devices[..., 1:-1] = devices
        return surroundings(
            padded_s / self.dwell.horizon_s, delayed_shares(padded_s, self.dwell), padded_devices
        )

    def repeat_cost(self, around: Surroundings) -> Values:
        """The last axis has a length of one."""
        newest = Surroundings(*(values[..., :1] for values in around))
        elsewhere = np.where(newest.older_device == newest.device, newest.next_older, newest.older)
        return repeat_cost(newest.younger_share, newest.age, elsewhere, self.risk)


class JointGreedy(StockPolicy):
    def __init__(self, settings: Settings, capacities: Sequence[int]) -> None:
        super().__init__(settings, capacities)
        self._costs = GreedyCosts(settings, capacities)

    def describe(self) -> str:
        return "greedy"

    def choose(self, stock: Stock, devices: Sequence[int], at: float) -> Choice:
        # Judge by the middle of the coming interval: that is when the backups will be needed.
        ahead_s = self.interval_s / 2
        times, places = as_arrays(stock)
        around = self._costs.surroundings(at + ahead_s - times, places, ahead_s)
        costs = drop_cost(around, self._costs.risk)
        return cheapest(stock, devices, at, costs, self._costs.repeat_cost(around).item())


def as_arrays(stock: Stock) -> tuple[Floats, Devices]:
    """The backups' times and devices."""
    times, devices, _, _ = zip(*stock.backups, strict=True)
    return np.array(times, dtype=float), np.array(devices)


def cheapest(stock: Stock, devices: Sequence[int], at: float, costs: Floats, repeat: float) -> Choice:
    """`costs` holds that of dropping each backup, and `repeat` that of the device with the newest one."""
    backups, newest_device = stock.backups, stock.backups[0].device
    surcharges = [repeat if device == newest_device else 0.0 for device in range(len(stock.room))]
    full = {device for device in devices if stock.room[device] <= 0}
    totals = [
        cost + surcharges[backup.device] if backup.device in full and not backup.protected else np.inf
        for backup, cost in zip(backups, costs.tolist(), strict=True)
    ]
    rank = min(reversed(range(len(totals))), key=totals.__getitem__)  # A tie goes to the older backup.
    if roomy := [device for device in devices if device not in full]:
        device = min(roomy, key=stock.last_written)
        if surcharges[device] <= totals[rank]:
            return adding(device)
    return replacing(backups[rank], at, "the least useful backup")
