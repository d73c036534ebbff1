"""Refuses sources, devices and a state directory that would get in each other's way."""

from collections.abc import Sequence
from typing import NamedTuple

from scheduler.config.locations import is_within
from scheduler.config.model import Device, Location, Source
from scheduler.config.mounts import Address, local_addresses
from scheduler.config.shapes import Entry

_SAME = "is the same place as"


class _Place(NamedTuple):
    entry: Entry
    addresses: Sequence[Address]

    def is_within(self, other: "_Place") -> bool:
        return any(
            space == other_space and is_within(path, other_path)
            for space, path in self.addresses
            for other_space, other_path in other.addresses
        )

    def __str__(self) -> str:
        return f"{self.entry.key} (line {self.entry.line})"


def check_overlaps(
    top: Entry,
    sources: Sequence[tuple[Entry, Source]],
    devices: Sequence[tuple[Entry, Device]],
    state_dir: str,
) -> None:
    locations = [device.location for _, device in devices] + [source.location for _, source in sources]
    local_paths = [location.path for location in locations if location.is_local]
    local = local_addresses([state_dir, *local_paths])

    def place(entry: Entry, location: Location) -> _Place:
        return _Place(entry, local[location.path] if location.is_local else [_remote(location)])

    device_places = [place(entry, device.location) for entry, device in devices]
    # Disks may take turns at one path if each has a name, by which its marker tells it from the others.
    first_names = {device.location: device.name for _, device in reversed(devices)}
    names = [device.name for _, device in devices]
    own_places = [
        place
        for place, (_, device) in zip(device_places, devices, strict=True)
        if device.name == first_names[device.location] or names.count(device.name) > 1
    ]
    _check_apart(own_places, "each device needs a directory of its own")
    _check_apart(
        [_Place(entry, [("backup", source.stored_as)]) for entry, source in sources],
        "keep only one, or give a remote source a store_as of its own",
    )
    for entry, source in sources:
        if _inside(place(entry, source.location), _Place(top, local[state_dir])) == _SAME:
            top.complain("state_dir", f"{_SAME} {entry.key}, and is never backed up; choose another place")
    for device in device_places:
        for entry, source in sources:
            if relation := _inside(place(entry, source.location), device):
                entry.complain("", f"{relation} {device}, which backups overwrite; move the device")
        if relation := _inside(_Place(top, local[state_dir]), device):
            top.complain("state_dir", f"{relation} {device}, which backups overwrite; choose another place")


def _check_apart(places: Sequence[_Place], hint: str) -> None:
    for index, place in enumerate(places):
        for earlier in places[:index]:
            if relation := _inside(place, earlier) or (earlier.is_within(place) and "contains"):
                place.entry.complain("", f"{relation} {earlier}; {hint}")
                break


def _inside(inner: _Place, outer: _Place) -> str:
    if not inner.is_within(outer):
        return ""
    return _SAME if outer.is_within(inner) else "lies inside"


def _remote(location: Location) -> Address:
    port = location.port or (22 if location.transport == "ssh" else 873)
    space = f"{location.transport} {location.host.lower().rstrip('.')} {port}"
    if location.transport == "ssh" and (location.path == "/" or not location.path.startswith("/")):
        # Such a path starts at the user's home or, with rrsync, at a root that each key has for itself.
        space += f" {location.user} {location.ssh_key}"
    return space, "/" if location.path == "." else "/" + location.path.lstrip("/")
