"""The battery, the network's price and sleep. Where the machine cannot tell, nothing stands in the way."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_POWER_SUPPLIES = "/sys/class/power_supply"
_SYSTEM_BUS = "unix:path=/run/dbus/system_bus_socket"
_NETWORK_MANAGER = "org.freedesktop.NetworkManager"
_METERED_ANSWERS = (b"u 1", b"u 3")  # These are NetworkManager's "yes" and "probably".
_PATIENCE_S = 3.0


def is_on_battery() -> bool:
    """A mouse's battery does not count, and nor does one that runs down although the charger is in."""
    top = Path(os.environ.get("BACKUPD_POWER_SUPPLIES", _POWER_SUPPLIES))
    supplies = [supply for supply in top.glob("*") if _read(supply / "scope") != "Device"]
    batteries = [supply for supply in supplies if _read(supply / "type") in ("Battery", "UPS")]
    if any(_read(supply / "online") not in ("", "0") for supply in supplies if supply not in batteries):
        return False
    return any(_read(battery / "status") == "Discharging" for battery in batteries)


def is_metered() -> bool | None:
    """None if NetworkManager does not answer."""
    target = [_NETWORK_MANAGER, "/" + _NETWORK_MANAGER.replace(".", "/"), _NETWORK_MANAGER, "Metered"]
    argv = ["busctl", "--auto-start=no", "get-property", *target]
    if _has_system_bus():
        with suppress(OSError, subprocess.SubprocessError):
            done = subprocess.run(
                argv, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE_S, check=True
            )
            return done.stdout.strip() in _METERED_ANSWERS
    return None


@contextmanager
def staying_awake(why: str, is_wanted: bool) -> Iterator[None]:
    """Ask logind not to sleep inside the block. The lock ends with us, however we end."""
    from scheduler.system.process import Child

    argv = ["systemd-inhibit", "--what=sleep", "--who=backupd", f"--why={why}", "sleep", "infinity"]
    with ExitStack() as stack:
        if is_wanted and _has_system_bus():
            with suppress(OSError):
                stack.enter_context(Child(argv, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        yield


def _has_system_bus() -> bool:
    """Without one, no process need be started to hear that."""
    address = os.environ.get("DBUS_SYSTEM_BUS_ADDRESS", _SYSTEM_BUS).partition(",")[0]
    return not address.startswith("unix:path=") or os.path.exists(address.removeprefix("unix:path="))


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace").strip()
    return ""
