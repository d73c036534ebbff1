"""Whether the devices hold enough backups for what the config asks of them."""

from policies.model import Settings
from scheduler.config.shapes import Entry

# Records must leave room for the newest backup and for the one that follows it.
_FRESH_BACKUPS = 2


def check_capacity(top: Entry, settings: Settings) -> None:
    """Reports nothing while a device or a bound is itself a mistake, since the count is then unknown."""
    bounds = _bounds(top)
    if not bounds:
        return
    total = sum(bounds)
    if total == 1:
        top.complain(
            "devices",
            "one device with one backup keeps no history; add a device, or set max_backups to 2 or more",
        )
        return
    schedule = top.section("schedule")
    if settings.objective == "discrepancy" and "max_interval" in schedule.values and total == 2:
        schedule.complain(
            "max_interval",
            "with the discrepancy objective it takes one backup for a fresh copy, so it needs 3 or more; "
            "add a device, raise max_backups, or remove this line",
        )
    _check_keep(top.section("policy").section("keep"), bounds)
    _check_also_keep(top.section("policy").section("also_keep"), bounds)


def _bounds(top: Entry) -> list[int]:
    devices = top.get("devices", ())
    if any(entry is None or entry.is_bad("max_backups") for entry in (top, *devices)):
        return []
    if len(devices) == 1 and not devices[0].values.keys() & {"path", "restic"}:
        return []  # It may be several paths on one line.
    return [device.get("max_backups", top.get("max_backups", 1)) for device in devices]


def _check_keep(keep: Entry, bounds: list[int]) -> None:
    """The rule runs on each device by itself, or across the devices if each holds one backup."""
    wanted = sum(keep.values.values())
    largest = max(bounds)
    if largest == 1 and wanted > len(bounds):
        shortage = f"there are {len(bounds)} devices with one each"
    elif 1 < largest < wanted:
        shortage = f"it applies to each device by itself, and none holds more than {largest}"
    else:
        return
    keep.complain("", f"keeps {wanted} backups, but {shortage}; lower the counts, or raise max_backups")


def _check_also_keep(also_keep: Entry, bounds: list[int]) -> None:
    wanted = sum(also_keep.values.values())
    total = sum(bounds)
    # Where devices hold several backups, each must always be able to take the next one.
    fresh = max(_FRESH_BACKUPS, len(bounds)) if max(bounds) > 1 else _FRESH_BACKUPS
    if wanted + fresh > total:
        also_keep.complain(
            "",
            f"needs room for {wanted + fresh} backups, {fresh} fresh ones included, "
            f"but the devices hold {total} in all; lower the counts, or raise max_backups",
        )
