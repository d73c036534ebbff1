"""Inventories as plain values, for the rules that decide from them."""

from scheduler.config.model import Device, Location
from scheduler.formats.marker import Backup, Hold, Stamp
from scheduler.retention.inventory import Inventory, KnownBackup, KnownDevice
from scheduler.state.records import LastSeen, Verification

HOLD = Hold("audit")
DAMAGE = Verification(0, problem_count=1, damaged=(b"/file",))


def device(
    name,
    serials=(),
    *,
    held=(),
    damaged=(),
    infected=(),
    presence="present",
    hold=None,
    resting=False,
    **options,
):
    """Each backup's time is a thousand times its serial."""
    config = Device(name, Location("local", f"/{name}"), **options)
    backups = tuple(
        KnownBackup(
            config,
            Backup(f"t{serial}", "0" * 64, Stamp(1000 * serial, 1000 * serial + 1, serial, serial, 0), 1, 1),
            HOLD if serial in held else None,
            DAMAGE if serial in damaged else None,
            "marked" if serial in infected else "",
        )
        for serial in serials
    )
    return KnownDevice(config, LastSeen(presence), backups, hold, resting)


def inventory(*devices, last_stamp=None):
    return Inventory(devices, last_stamp)
