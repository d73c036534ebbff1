"""Chooses a device's transport."""

from scheduler.config.model import Device
from scheduler.stores.tree.transports.base import Transport
from scheduler.stores.tree.transports.local import LocalTransport
from scheduler.stores.tree.transports.remote import RemoteTransport
from scheduler.system.watchdog import StallWatchdog


def connect(device: Device, watchdog: StallWatchdog) -> Transport:
    """Nothing is touched until the transport is first used."""
    kind = LocalTransport if device.location.is_local else RemoteTransport
    return kind(device, watchdog)
