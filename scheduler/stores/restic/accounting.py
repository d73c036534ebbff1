"""The room that a repository's backups take. It is reckoned before restic's compression, so it errs high."""

import os
from contextlib import suppress

from scheduler.config.model import Device
from scheduler.stores.ledger import Ledger
from scheduler.stores.restic.repository import Repository
from scheduler.stores.space import FreeSpace


def ledger_of(repository: Repository) -> Ledger:
    restic = repository.restic
    return Ledger.of(
        repository.cache_directory,
        restic.device.name,
        repository.marker.backups,
        repository.manifest,
        restic.watchdog,
        has_directories=False,
    )


def free_space(device: Device) -> FreeSpace | None:
    if device.location.is_local:
        with suppress(OSError):
            found = os.statvfs(device.location.path)
            return FreeSpace.of(found.f_frsize, found.f_bavail, found.f_blocks, 0, 0)
    return None
