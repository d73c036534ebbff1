"""The one answer to "may this backup be dropped?"."""

from enum import Enum, auto

from msgspec import Struct

from scheduler.retention.inventory import Inventory, KnownBackup, KnownDevice


class Purpose(Enum):
    PLAN = auto()  # The policy looks for a backup to displace.
    DISPLACE = auto()  # A new backup takes its place.
    MAKE_ROOM = auto()  # It goes before the new backup exists.
    FORGET = auto()  # The user has asked for it.


class Objection(Struct, frozen=True):
    reason: str  # It goes on from the backup's name, as in "is held: audit".
    hint: str = ""


def objection_to_dropping(
    inventory: Inventory, backup: KnownBackup, purpose: Purpose, is_being_read: bool = False
) -> Objection | None:
    device = inventory.of(backup.device)
    if backup.hold:
        return Objection(
            f"is held: {backup.hold.reason}", f"`backupd release {name_of(device, backup)}` frees it"
        )
    if is_being_read:
        return Objection("is being read by a restore or a verification", "try again later")
    if purpose is Purpose.FORGET:
        return None
    if purpose is Purpose.MAKE_ROOM and backup in (device.newest, _newest_sound(device)):
        return Objection("is the newest sound backup on its device")
    if device.writes_in_place and _is_last_resort(inventory, backup):
        return Objection(
            "holds the last complete backup, which `overwrite: in-place` would destroy",
            hint="back up to another device first",
        )
    if device.writes_in_place and purpose is Purpose.PLAN and _has_a_twin_failed(inventory):
        return Objection("would be emptied like the in-place device that keeps failing")
    return None


def name_of(device: KnownDevice, backup: KnownBackup) -> str:
    """What a command or a message calls it. A device that holds one backup stands for it."""
    return device.name if device.capacity == len(device.backups) == 1 else backup.id


def _newest_sound(device: KnownDevice) -> KnownBackup | None:
    """A backup that is marked as infected counts only if there is no other."""
    undamaged = [backup for backup in reversed(device.backups) if not backup.damage]
    return min(undamaged, key=lambda backup: bool(backup.infection), default=None)


def _is_last_resort(inventory: Inventory, backup: KnownBackup) -> bool:
    """A disk that is unplugged still counts. One that was seen to hold something else does not."""
    others = [
        other
        for device in inventory.devices
        if device.last_seen.presence not in ("damaged", "unclaimed", "foreign")
        for other in device.backups
        if other != backup
    ]
    # Of two damaged backups one must be free to go, or no backup could ever be made again.
    return not any(backup.damage or not other.damage for other in others)


def _has_a_twin_failed(inventory: Inventory) -> bool:
    return any(
        device.writes_in_place and not device.backups and device.is_resting for device in inventory.devices
    )
