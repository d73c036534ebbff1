"""The keys of a device's entry that say where it is and how it is reached, whatever its kind."""

from scheduler.config.build import TRANSPORTS_BY_KEY
from scheduler.config.model import Location

ADDRESS_KEYS = ("path", "restic")
_ACCESS_KEYS = ("port", "ssh_key", "known_hosts", "password_file", "env_file")


def settings_for(place: Location) -> dict[str, object]:
    """Every such key. It is None if this place has no use for it, since the config would refuse it."""
    useful = [key for key, transports in TRANSPORTS_BY_KEY.items() if place.transport in transports]
    useful += ["password_file", "env_file"] if place.restic else []
    settings: dict[str, object] = {"path": None if place.restic else place, "restic": place.restic}
    return settings | {key: getattr(place, key) if key in useful else None for key in _ACCESS_KEYS}
