"""The expected loss as a reader understands it, which can never exceed the age of the oldest backup."""

from collections.abc import Sequence

from policies.exposure.dwell import IMMEDIATE_SHARE, Dwell
from policies.model import Settings

_STEPS = 50  # So many moments of infection are tried between two backups.


def loss_with_clean_backup_s(ages_s: Sequence[float], settings: Settings) -> float | None:
    """The mean time from the last clean backup to an infection, over the cases in which there is one."""
    if not (ages_s := sorted(max(0.0, age_s) for age_s in ages_s)):
        return None
    dwell = Dwell(settings.horizon_s, settings.typical_dwell_s)
    chance, loss_s = IMMEDIATE_SHARE, IMMEDIATE_SHARE * ages_s[0]
    for younger_s, older_s in zip([0.0, *ages_s], ages_s, strict=False):
        step_s = (min(older_s, settings.horizon_s) - younger_s) / _STEPS
        for start_s in (younger_s + step * step_s for step in range(_STEPS if step_s > 0 else 0)):
            share = dwell.delayed_share(start_s + step_s) - dwell.delayed_share(start_s)
            chance += share
            loss_s += share * (older_s - start_s - step_s / 2)
    return loss_s / chance
