"""What to do when the device that a policy wants is not there."""

from dataclasses import replace

from policies.backups import is_writable, newest_first
from policies.exposure.dwell import IMMEDIATE_SHARE, Dwell
from policies.model import DISCREPANCY_ONLY, Decision, History, Settings

_TOLERANCE = 1.5  # A stand-in may cost this many times what the wanted device would.


def with_all_present(history: History) -> History:
    return replace(history, slots=tuple(replace(slot, present=True) for slot in history.slots))


def stand_in(settings: Settings, history: History, wanted: Decision, offered: Decision) -> Decision:
    """Accept the policy's choice among the devices present, unless it would flush a valuable backup."""
    newest = newest_first(history)[0].device
    refresh = Decision(newest, wanted.due_at, "refreshes the newest backup: a better device is absent")
    accepted = replace(offered, due_at=wanted.due_at, reason=f"{offered.reason} (a better device is absent)")
    if offered.device == newest:
        decision = refresh
    elif not _is_valuable(settings, history, wanted, offered):
        decision = accepted
    elif is_writable(history.slots[newest]):
        decision = refresh
    elif sum(map(is_writable, history.slots)) > 1:
        # Backups must go on. This happens once: from then on the newest backup is within reach.
        decision = accepted
    else:
        reason = "the only device here has a backup too valuable to lose"
        spared = next(device for device, slot in enumerate(history.slots) if is_writable(slot))
        decision = Decision(None, wanted.due_at, reason, spared=spared)
    return replace(decision, attach=wanted.device)


def _is_valuable(settings: Settings, history: History, wanted: Decision, offered: Decision) -> bool:
    """Whether the stand-in costs clearly more than the wanted device, even counting the fresh backup."""
    backups = newest_first(history)
    ages_s = [max(0.0, wanted.due_at - backup.time) for backup in backups]
    if settings.objective == "discrepancy" or settings.name in DISCREPANCY_ONLY:
        start = backups[-1].time if history.first_backup_time is None else history.first_backup_time
        edges_s = [0.0, *ages_s, wanted.due_at - start + settings.min_interval_s]
        costs_s = [older - younger for younger, older in zip(edges_s, edges_s[2:], strict=False)]
        gain_s = 0.0
    else:
        costs_s = Dwell(settings.horizon_s, settings.typical_dwell_s).drop_costs_s(ages_s)
        gain_s = IMMEDIATE_SHARE * ages_s[0]
    cost_of: dict[int | None, float] = {
        backup.device: cost_s for backup, cost_s in zip(backups, costs_s, strict=True)
    }
    return cost_of[offered.device] > _TOLERANCE * cost_of[wanted.device] + gain_s
