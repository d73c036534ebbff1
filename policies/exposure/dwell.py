"""How long damage goes unnoticed, and what that costs. Free of numpy, so that `status` starts fast."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from policies.model import Settings

IMMEDIATE_SHARE = 0.2  # Damage that is noticed at once: a disk crash, a slip of the hand.
SIGMA = 2.3  # Of the logarithm of every other dwell time.
TOTAL_LOSS_HORIZONS = 4.0  # Having no clean backup counts as a restore point this many horizons old.


@dataclass(frozen=True)
class Exposure:
    loss_s: float  # Expected time from the last clean backup to the infection.
    no_clean_backup: float  # The chance that every backup was made after the infection.


def _normal_cdf(z: float) -> float:
    return math.erfc(-z / math.sqrt(2)) / 2


class Dwell:
    """Zero with a chance of IMMEDIATE_SHARE, else lognormal and cut off at the horizon."""

    def __init__(self, horizon_s: float, typical_dwell_s: float) -> None:
        self.horizon_s = horizon_s
        self.typical_dwell_s = typical_dwell_s
        self.total_loss_s = TOTAL_LOSS_HORIZONS * horizon_s
        z = math.log(horizon_s / typical_dwell_s) / SIGMA
        self._scale = (1 - IMMEDIATE_SHARE) / _normal_cdf(z)
        self.mean_s = self._scale * typical_dwell_s * math.exp(SIGMA**2 / 2) * _normal_cdf(z - SIGMA)

    def delayed_share(self, age_s: float) -> float:
        """The chance that damage was noticed late, but that a backup of this age precedes it."""
        if age_s <= 0:
            return 0.0
        return self._scale * _normal_cdf(math.log(min(age_s, self.horizon_s) / self.typical_dwell_s) / SIGMA)

    def drop_costs_s(self, ages_s: Sequence[float], fresh_age_s: float = 0.0) -> list[float]:
        """What losing each backup adds to the loss, beside a fresh one. Ages ascend."""
        shares = [self.delayed_share(age_s) for age_s in (fresh_age_s, *ages_s)]
        losses_s = [min(age_s, self.total_loss_s) for age_s in ages_s] + [self.total_loss_s]
        return [(shares[i + 1] - shares[i]) * (losses_s[i + 1] - losses_s[i]) for i in range(len(ages_s))]


def expected_loss(ages_s: Sequence[float], horizon_s: float, typical_dwell_s: float) -> Exposure:
    """The exposure to damage noticed now, given the backups' ages in any order."""
    dwell = Dwell(horizon_s, typical_dwell_s)
    restored_age_s = covered = 0.0
    for age_s in sorted(max(age_s, 0.0) for age_s in ages_s):
        clean = IMMEDIATE_SHARE + dwell.delayed_share(age_s)
        restored_age_s += (clean - covered) * min(age_s, dwell.total_loss_s)
        covered = clean
    uncovered = max(0.0, round(1 - covered, 12))
    return Exposure(max(0.0, restored_age_s + uncovered * dwell.total_loss_s - dwell.mean_s), uncovered)


def job_exposure(
    ages_s_by_device: Sequence[Sequence[float]], settings: Settings, counts_device_loss: bool
) -> Exposure:
    """The exposure of all devices together.

    With `counts_device_loss`, one of them is gone with a chance of `device_loss`. Each is as likely to be
    that one as any other, whether or not it holds a backup.
    """
    k = len(ages_s_by_device)
    device_loss = settings.device_loss if counts_device_loss and k else 0.0
    loss_s = no_clean_backup = 0.0
    for gone, chance in loss_cases(k, device_loss):
        ages_s = [age_s for device, own in enumerate(ages_s_by_device) if device != gone for age_s in own]
        exposure = expected_loss(ages_s, settings.horizon_s, settings.typical_dwell_s)
        loss_s += chance * exposure.loss_s
        no_clean_backup += chance * exposure.no_clean_backup
    return Exposure(loss_s, no_clean_backup)


def loss_cases(k: int, device_loss: float) -> list[tuple[int | None, float]]:
    """Which of k devices may be gone (None for none of them), and the chance of each case."""
    lost = [(device, device_loss / k) for device in range(k)] if device_loss else []
    return [(None, 1 - device_loss), *lost]


def counted_device_loss(settings: Settings, capacities: Sequence[int]) -> float:
    """`device_loss` counts where there are several devices, and one of them holds several backups."""
    return settings.device_loss if len(capacities) > 1 and max(capacities) > 1 else 0.0
