"""Room that a local repository keeps back, since restic must write before it can remove anything."""

import os
from contextlib import suppress

from scheduler.config.model import Device

_NAME = ".backupd-reserve"  # restic ignores what lies beside its own directories.
_BYTES = 4 << 20


def keep_reserve(device: Device) -> None:
    if not device.location.is_local:
        return
    with suppress(OSError):
        found = os.statvfs(device.location.path)
        if found.f_bavail * found.f_frsize > 2 * _BYTES:
            with open(os.path.join(device.location.path, _NAME), "xb") as file:
                file.write(os.urandom(_BYTES))  # Zeros would take no room on a disk that compresses.


def release_reserve(device: Device) -> bool:
    """Return whether there was one."""
    with suppress(OSError):
        if device.location.is_local:
            os.unlink(os.path.join(device.location.path, _NAME))
            return True
    return False
