"""Chooses the store for a device. Nothing above this module asks which kind it got."""

import os
from collections.abc import Callable
from functools import partial

from scheduler.config.model import Config, Device
from scheduler.formats.listing import stored_path
from scheduler.formats.marker import Marker
from scheduler.sources.walker import OwnPlaces
from scheduler.stores.interface import Store
from scheduler.stores.tree import layout
from scheduler.stores.tree.store import TreeStore
from scheduler.system.watchdog import StallWatchdog

_NAMES_IN_A_REPOSITORY = ("config", "index", "keys", "snapshots")


def open_store(
    device: Device,
    cache_directory: str,
    watchdog: StallWatchdog,
    on_change: Callable[[Marker], None] = lambda marker: None,
) -> Store:
    """`on_change` hears of each marker that the store writes, before the store acts on it."""
    if device.location.restic:
        from scheduler.stores.restic.store import ResticStore  # Most jobs need not wait for it to load.

        return ResticStore(device, cache_directory, watchdog, on_change)
    return TreeStore(device, cache_directory, watchdog, on_change)


def own_places(config: Config, job_id: str) -> OwnPlaces:
    local = (device.location for device in config.devices if device.location.is_local)
    return OwnPlaces({stored_path(place.path) for place in local}, partial(layout.is_device_of, job_id))


def is_device(path: str) -> bool:
    """Whether this local directory is a device, of whatever job."""
    is_repository = all(os.path.exists(os.path.join(path, name)) for name in _NAMES_IN_A_REPOSITORY)
    return is_repository or layout.is_device(path)
