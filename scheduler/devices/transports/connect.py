"""Chooses a device's transport."""

from scheduler.config.model import Device
from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.local import LocalTransport
from scheduler.devices.transports.remote import RemoteTransport
from scheduler.system.pulse import Pulse


def connect(device: Device, pulse: Pulse) -> Transport:
    """Nothing is touched until the transport is first used."""
    kind = LocalTransport if device.location.transport == "local" else RemoteTransport
    return kind(device, pulse)
