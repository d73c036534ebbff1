"""From settings to a policy. Each policy is imported only when it is asked for."""

import math

from policies.model import OBJECTIVES, POLICY_NAMES, Policy, PolicyError, Settings

MIN_DEVICES, MAX_DEVICES = 2, 64
_FEW_BACKUPS = 60  # In one horizon.


def check_settings(settings: Settings, k: int) -> None:
    if settings.name not in POLICY_NAMES:
        raise PolicyError(f'unknown policy "{settings.name}"', f"choose from {', '.join(POLICY_NAMES)}")
    if settings.objective not in OBJECTIVES:
        raise PolicyError(f'unknown objective "{settings.objective}"', f"choose {' or '.join(OBJECTIVES)}")
    if not MIN_DEVICES <= k <= MAX_DEVICES:
        raise PolicyError(f"a policy needs {MIN_DEVICES} to {MAX_DEVICES} devices, not {k}")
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


def make_policy(settings: Settings, k: int) -> Policy:
    if settings.name == "round-robin":
        from policies.classic.round_robin import RoundRobin

        return RoundRobin(settings)
    if settings.name == "hanoi":
        from policies.classic.hanoi import Hanoi

        return Hanoi(settings)
    if settings.name == "calendar":
        return _make_calendar(settings, k)
    if settings.name == "worst-case" or settings.objective == "discrepancy":
        from policies import discrepancy

        return discrepancy.make_policy(settings, k)
    if settings.name == "greedy":
        from policies.exposure.greedy import Greedy

        return Greedy(settings)
    return _make_learned(settings, k)


def _make_learned(settings: Settings, k: int) -> Policy:
    from policies.exposure.learned import Learned

    learned = Learned(settings)
    has_long_intervals = settings.horizon_s / learned.max_interval_s <= _FEW_BACKUPS
    # Training gives extra weight to daily backups under the default model, so commands need not wait there.
    model = (settings.horizon_s, settings.typical_dwell_s)
    is_default_model = model == (Settings.horizon_s, Settings.typical_dwell_s)
    has_devices_to_spare = (k - 1) * settings.min_interval_s >= settings.horizon_s
    if learned.is_trained and (has_long_intervals or not is_default_model) and not has_devices_to_spare:
        from policies.exposure.audition import Auditioned

        return Auditioned(learned, k)
    return learned


def _make_calendar(settings: Settings, k: int) -> Policy:
    from policies.classic.calendar import Calendar

    if settings.keep:
        return Calendar(settings, k, settings.keep)
    from policies.classic.calendar_split import best_split

    interval_s = settings.max_interval_s or settings.min_interval_s
    return Calendar(settings, k, best_split(k, interval_s, settings.horizon_s, settings.typical_dwell_s))
