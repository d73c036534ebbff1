"""From settings to a policy. Each policy is imported only when it is asked for."""

import math
from collections.abc import Sequence

from policies.memory import NO_MEMORY, Memory
from policies.model import (
    DISCREPANCY_ONLY,
    MOST_BACKUPS,
    OBJECTIVES,
    POLICY_NAMES,
    Policy,
    PolicyError,
    Settings,
)

MIN_DEVICES, MAX_DEVICES = 2, 64
_FEW_BACKUPS = 60  # In one horizon.


def check_settings(settings: Settings, k: int, capacities: Sequence[int] | None = None) -> None:
    if settings.name not in POLICY_NAMES:
        raise PolicyError(f'unknown policy "{settings.name}"', f"choose from {', '.join(POLICY_NAMES)}")
    if settings.objective not in OBJECTIVES:
        raise PolicyError(f'unknown objective "{settings.objective}"', f"choose {' or '.join(OBJECTIVES)}")
    _check_devices(k, (1,) * k if capacities is None else capacities)
    if not 0 <= settings.device_loss <= 1:
        raise PolicyError(f"device_loss must be from 0% to 100%, not {settings.device_loss:.0%}")
    durations_s = {
        "min_interval": settings.min_interval_s,
        "max_interval": settings.max_interval_s,
        "horizon": settings.horizon_s,
        "typical_dwell": settings.typical_dwell_s,
    }
    for name, duration_s in durations_s.items():
        if duration_s is not None and not 0 < duration_s < math.inf:
            raise PolicyError(f"{name} must be a positive duration, not {duration_s:g} seconds")
    if settings.max_interval_s is not None and settings.min_interval_s > settings.max_interval_s:
        raise PolicyError("min_interval is longer than max_interval", "shorten it, or raise max_interval")


def _check_devices(k: int, capacities: Sequence[int]) -> None:
    fewest = 1 if max(capacities, default=1) > 1 else MIN_DEVICES
    if not fewest <= k <= MAX_DEVICES:
        hint = "one device is enough if max_backups is 2 or more" if k == 1 else ""
        raise PolicyError(f"a policy needs {fewest} to {MAX_DEVICES} devices, not {k}", hint)
    if len(capacities) != k:
        raise PolicyError(f"there are {k} devices, but {len(capacities)} values of max_backups")
    for capacity in capacities:
        if not 1 <= capacity <= MOST_BACKUPS:
            raise PolicyError(f"max_backups must be from 1 to {MOST_BACKUPS}, not {capacity}")


def resized(capacities: Sequence[int], k: int) -> tuple[int, ...]:
    """The first k of these devices. Any that are added are like the largest."""
    return (*capacities[:k], *[max(capacities)] * (k - len(capacities)))


def serves_discrepancy(settings: Settings) -> bool:
    """The classic policies ignore the objective, and some others serve only this one."""
    is_asked_for = settings.objective == "discrepancy" and settings.name in ("learned", "greedy")
    return is_asked_for or settings.name in DISCREPANCY_ONLY


def make_policy(settings: Settings, k: int, memory: Memory = NO_MEMORY) -> Policy:
    if settings.name == "round-robin":
        from policies.classic.round_robin import RoundRobin

        return RoundRobin(settings)
    if settings.name == "hanoi":
        from policies.classic.hanoi import Hanoi

        return Hanoi(settings)
    if settings.name == "calendar":
        return _make_calendar(settings, k)
    if serves_discrepancy(settings):
        from policies import discrepancy

        return discrepancy.make_policy(settings, k)
    if settings.name == "greedy":
        from policies.exposure.greedy import Greedy

        return Greedy(settings)
    return _make_learned(settings, k, memory)


def _make_learned(settings: Settings, k: int, memory: Memory) -> Policy:
    from policies.exposure.learned import Learned

    learned = Learned(settings)
    has_long_intervals = settings.horizon_s / learned.max_interval_s <= _FEW_BACKUPS
    # Training gives extra weight to daily backups under the default model, so commands need not wait there.
    model = (settings.horizon_s, settings.typical_dwell_s)
    is_default_model = model == (Settings.horizon_s, Settings.typical_dwell_s)
    has_devices_to_spare = (k - 1) * settings.min_interval_s >= settings.horizon_s
    if learned.is_trained and (has_long_intervals or not is_default_model) and not has_devices_to_spare:
        from policies.exposure.policy_selection import SelectedPolicy

        return SelectedPolicy(learned, k, memory)
    return learned


def _make_calendar(settings: Settings, k: int) -> Policy:
    from policies.classic.calendar import Calendar

    if settings.keep:
        return Calendar(settings, k, settings.keep)
    from policies.classic.calendar_split import best_split

    interval_s = settings.max_interval_s or settings.min_interval_s
    return Calendar(settings, k, best_split(k, interval_s, settings.horizon_s, settings.typical_dwell_s))
