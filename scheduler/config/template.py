"""The commented config that `init` writes."""

import os
import re
from collections.abc import Collection, Sequence

from scheduler.config.locations import parse_location
from scheduler.config.model import Device, Location
from scheduler.config.quoting import yaml_scalar
from scheduler.errors import UsageError

_TEMPLATE = """\
# The config of backupd. After a change, run `backupd check`. `backupd schema` describes every key.
# Relative paths start at this file's directory.

# What to protect: directories, files, or globs such as "/home/*/Documents".
sources:
{sources}

# The places that hold the backups. `backupd init --device PLACE` adds one.
devices:
{devices}

# The most backups on each device. They share their unchanged files.
# A device may have a max_backups of its own, and a max_size such as 500GB.
max_backups: {max_backups}

# What to leave out. `backupd backup --dry-run` shows the effect.
exclude_caches: true      # Directories that a program has marked with a CACHEDIR.TAG.
# exclude: ["*.tmp", ".cache/"]   # rsync patterns. A leading / is the root of the filesystem.
# exclude_if_present: .nobackup
# exclude_larger_than: 4GB

# schedule:
#   max_interval: 24h     # A backup is due at least this often.
#   min_interval: 12h     # Default: half of max_interval.
#   window: 22:00-06:00   # Default: at any time.
#   wait_for: [mains, unmetered]   # For a laptop.
#   max_age: 3d           # Wait no longer once the newest backup is this old.

# policy:
#   horizon: 180d         # The longest time for which an infection may go unnoticed.
#   typical_dwell: 11d    # The typical time from an infection to its discovery.
#   device_loss: 20%      # The chance that one of several devices is gone when it is needed.
#   also_keep: {{monthly: 12, yearly: 7}}   # Records that must outlive the horizon.

# monitoring:
#   ping_url: https://monitor.example.org/ping/KEY
#   notify: ["ntfys://ntfy.example.org/TOPIC"]
"""
_SINGLE_BACKUP = "\n    max_backups: 1        # It cannot make hard links, so backups could not share files."
_GENERIC_WORDS = re.compile(r"backup[ds]?|mnt|media|run|srv|var", re.IGNORECASE)


def render_config(
    sources: Sequence[str],
    devices: Sequence[str],
    max_backups: int = 30,
    single_backup_devices: Collection[str] = (),
) -> str:
    """Takes places as typed, relative to the current directory. Raises UsageError for a bad one.

    `single_backup_devices` holds the names of the devices that cannot make hard links, as an earlier
    call with the same `devices` gave them.
    """
    source_locations = [_parse(text, "--source") for text in sources]
    device_locations = [_parse(text, "--device") for text in devices]
    return _TEMPLATE.format(
        sources="\n".join(f"  - {yaml_scalar(_spelling(location))}" for location in source_locations),
        devices="\n".join(
            f"  - name: {yaml_scalar(name)}\n    path: {yaml_scalar(_spelling(location))}"
            + (_SINGLE_BACKUP if name in single_backup_devices else "")
            for name, location in zip(_short_names(device_locations), device_locations, strict=True)
        ),
        max_backups=max_backups,
    )


def keys_of_new_devices(
    existing: Sequence[Device], places: Sequence[str], max_backups: int | None
) -> list[dict[str, str]]:
    """For each of these places that is no device yet, its keys with their values as YAML."""
    known = [device.location for device in existing]
    typed = {str(location): location for location in (_parse(text, "--device") for text in places)}
    new = [location for text, location in typed.items() if text not in map(str, known)]
    names = _short_names([*known, *new], [device.name for device in existing])[len(known) :]
    bound = {"max_backups": str(max_backups)} if max_backups else {}
    return [
        {"name": yaml_scalar(name), "path": yaml_scalar(_spelling(location)), **bound}
        for name, location in zip(names, new, strict=True)
    ]


def _parse(text: str, flag: str) -> Location:
    # The shell has had its turn, so what is left of a variable or a space is part of the name.
    literal = f"./{text}" if text.strip() and re.match(r"[$%\s]", text) else text
    try:
        return parse_location(literal, os.getcwd())
    except ValueError as error:
        raise UsageError(f"{flag}: {error}") from None


def _spelling(location: Location) -> str:
    if location.transport == "ssh" and re.match(r"[0-9A-Fa-f]*:|[0-9]+/|\s", location.path):
        # Without the ./ the path would be read as a port or an address.
        return str(location).removesuffix(location.path) + "./" + location.path
    return str(location)


def _short_names(locations: Sequence[Location], given: Sequence[str] = ()) -> list[str]:
    """For each device, the last part of its path that no other has: usb-a for /mnt/usb-a/backup.

    `given` holds the names that the first of them have already.
    """
    words = [[*map(_word, location.path.split("/")[::-1])] for location in locations]
    words = [[_word(location.host), *parts] for location, parts in zip(locations, words, strict=True)]
    if len(words) == 1:
        # No other device shows which parts are common ones, so the usual ones are tried last.
        words[0].sort(key=lambda word: bool(_GENERIC_WORDS.fullmatch(word)))
    names = list(given)
    for index, own in list(enumerate(words))[len(given) :]:
        taken = {word for other in words[:index] + words[index + 1 :] for word in other}
        base = next((word for word in own if word and word not in taken), next(filter(None, own), "device"))
        name = base
        number = 1
        while name in names:
            number += 1
            name = f"{base}-{number}"
        names.append(name)
    return names


def _word(text: str) -> str:
    return re.sub(r"[^\w.]+", "-", text)[:32].strip("-.")
