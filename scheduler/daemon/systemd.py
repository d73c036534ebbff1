"""The sd_notify protocol. Without systemd it does nothing."""

import os
import socket
from contextlib import suppress

from scheduler.text import printable


class Notifier:
    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        watchdog_us = os.environ.pop("WATCHDOG_USEC", "")
        self.ping_interval_s = int(watchdog_us) / 3e6 if watchdog_us.isdigit() and int(watchdog_us) else None

    def send(self, **fields: str) -> None:
        if self._address:
            message = "\n".join(f"{name}={printable(value)}" for name, value in fields.items())
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(1)
                channel.sendto(message.encode(), self._address)
