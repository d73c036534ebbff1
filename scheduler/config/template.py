"""The commented config that `init` writes."""

import os
import re
from base64 import b64encode
from collections.abc import Sequence

from scheduler.config.locations import parse_location
from scheduler.config.model import Location
from scheduler.errors import UsageError

_TEMPLATE = """\
# The config of backupd. After a change, run `backupd check`. `backupd schema` describes every key.
# Relative paths start at this file's directory.

# The directories to protect.
sources:
{sources}

# Each device holds one backup. After adding one, run `backupd init`.
devices:
{devices}

# rsync patterns for what to leave out. A leading / is the root of the filesystem.
# exclude: ["*.tmp", ".cache/"]

# schedule:
#   max_interval: 24h     # The newest backup is never older.
#   min_interval: 12h     # Default: half of max_interval.
#   window: 22:00-06:00   # Default: at any time.

# policy:
#   horizon: 180d         # The longest time for which an infection may go unnoticed.
#   typical_dwell: 11d    # The typical time from an infection to its discovery.

# monitoring:
#   ping_url: https://monitor.example.org/ping/KEY
#   notify: ["ntfys://ntfy.example.org/TOPIC"]
"""


def render_config(sources: Sequence[str], devices: Sequence[str]) -> str:
    """Takes arguments as typed, relative to the current directory. Raises UsageError for a bad one."""
    source_locations = [_parse(text, "--source") for text in sources]
    device_locations = [_parse(text, "--device") for text in devices]
    return _TEMPLATE.format(
        sources="\n".join(f"  - {_scalar(_spelling(location))}" for location in source_locations),
        devices="\n".join(
            f"  - name: {_scalar(name)}\n    path: {_scalar(_spelling(location))}"
            for name, location in zip(_short_names(device_locations), device_locations, strict=True)
        ),
    )


def _parse(text: str, flag: str) -> Location:
    # The shell has had its turn, so what is left of a variable or a space is part of the name.
    literal = f"./{text}" if text.strip() and re.match(r"[$%\s]", text) else text
    try:
        return parse_location(literal, os.getcwd())
    except ValueError as error:
        raise UsageError(f"{flag}: {error}") from None


def _spelling(location: Location) -> str:
    if location.transport == "ssh" and re.match(r"[0-9A-Fa-f]*:|[0-9]+/|\s", location.path):
        return str(location).removesuffix(location.path) + "./" + location.path  # Not a port or an address.
    return str(location)


def _short_names(locations: Sequence[Location]) -> list[str]:
    """For each device, the last part of its path that no other has: usb-a for /mnt/usb-a/backup."""
    words = [[*map(_word, location.path.split("/")[::-1])] for location in locations]
    words = [[_word(location.host), *parts] for location, parts in zip(locations, words, strict=True)]
    names: list[str] = []
    for index, own in enumerate(words):
        taken = {word for other in words[:index] + words[index + 1 :] for word in other}
        base = next((word for word in own if word and word not in taken), next(filter(None, own), "device"))
        name, number = base, 1
        while name in names:
            number += 1
            name = f"{base}-{number}"
        names.append(name)
    return names


def _word(text: str) -> str:
    return re.sub(r"[^\w.]+", "-", text)[:32].strip("-.")


def _scalar(text: str) -> str:
    """YAML that reads back as exactly this text."""
    if re.fullmatch(r"/[A-Za-z0-9_./-]*|[A-Za-z]+[0-9_.-][A-Za-z0-9_.-]*", text):
        return text
    if re.search("[\ud800-\udfff\ufffd]", text):
        return f"!!binary {b64encode(os.fsencode(text)).decode()}"  # YAML text cannot hold stray bytes.
    escaped = (it if it.isprintable() and it not in '"\\' else _escape(it) for it in text)
    return f'"{"".join(escaped)}"'


def _escape(character: str) -> str:
    return '\\"' if character == '"' else character.encode("unicode_escape").decode()
