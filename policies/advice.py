"""What a job would gain from more backups on each device, estimated without a simulation or numpy."""

import math
from itertools import pairwise

from policies.exposure.dwell import IMMEDIATE_SHARE, Dwell, counted_device_loss
from policies.model import Settings

_SLICES = 120
_UNEVENNESS = 1.08  # No schedule can hold the ideal ages, because its backups grow older.
_HANDOVER = 0.47  # In horizons: what it costs that the oldest backup has to be replaced now and then.


def gain_from_more_backups(settings: Settings, k: int, capacity: int = 30) -> tuple[float, float]:
    """The long-run loss in seconds with one backup on each of k devices, and with `capacity` on each.

    Both figures are for the learned policy, with a backup every `max_interval`. Only the second counts
    `device_loss`, as the policy does. `benchmarks/exposure_several.py` sets the estimate beside
    simulations: the first figure is the rougher, and for two devices it can be a third too high.
    """
    dwell = Dwell(settings.horizon_s, settings.typical_dwell_s)
    interval_s = settings.max_interval_s or settings.min_interval_s
    one_each_s = _settled_loss_s(dwell, k, interval_s)
    several_s = _settled_loss_s(dwell, k * capacity, interval_s)
    if device_loss := counted_device_loss(settings, [capacity] * k):
        # The devices take turns, so losing one doubles two gaps in every k.
        several_s *= 1 + device_loss * 2 / k
    return one_each_s, min(one_each_s, several_s)


def _settled_loss_s(dwell: Dwell, count: int, interval_s: float) -> float:
    """One backup is the fresh copy, and the others share out the horizon.

    Damage loses half of the gap in which it falls. That is least if gaps are inversely proportional to the
    square root of the dwell time's density, though none can be shorter than the interval.
    """
    most_s = dwell.total_loss_s - dwell.mean_s
    if count < 2:
        return most_s * (1 - IMMEDIATE_SHARE - dwell.delayed_share(interval_s / 2))
    edges_s = [dwell.horizon_s * (i / _SLICES) ** 4 for i in range(_SLICES + 1)]
    slices = [
        (high - low, chance)
        for low, high in pairwise(edges_s)
        if (chance := dwell.delayed_share(high) - dwell.delayed_share(low)) > 0
    ]
    gaps = count - 1
    scale = sum(math.sqrt(width_s * chance) for width_s, chance in slices) / gaps
    ideal_gaps_s = [_UNEVENNESS * scale * math.sqrt(width_s / chance) for width_s, chance in slices]
    mean_gap_s = IMMEDIATE_SHARE * interval_s + sum(
        chance * max(interval_s, gap_s) for (_, chance), gap_s in zip(slices, ideal_gaps_s, strict=True)
    )
    handover_s = _HANDOVER * max(0.0, dwell.horizon_s - gaps * interval_s) / gaps**2
    return min(most_s, mean_gap_s / 2 + handover_s)
