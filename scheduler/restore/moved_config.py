"""Makes a config for this machine out of the copy that a device keeps."""

import os
from collections.abc import Mapping

import yaml

from scheduler.config.model import Config, Location
from scheduler.config.places import ADDRESS_KEYS, settings_for
from scheduler.config.public_copy import public_copy

_HEAD = """\
# Made by `backupd recover` from the copy on a device. Read it before you back up:
# whoever could write to that device could change it.
# Hooks and monitoring were left out.
"""
# These say where the old machine kept things, and could make this one write anywhere.
_LEFT_BEHIND = ("state_dir", "monitoring")
_PATH_KEYS = ("ssh_key", "known_hosts", "password_file", "env_file", "weights", "exclude_from")


def moved_config(old: Config, places: Mapping[str, Location]) -> bytes:
    """`places` says, by name, where devices are now. The others stay where they were."""
    # The copy is filtered once more, since someone may have put a hook into it.
    top = yaml.compose(public_copy(old))
    assert isinstance(top, yaml.MappingNode)  # The config has been loaded.
    top.value = [(key, value) for key, value in top.value if key.value not in _LEFT_BEHIND]
    base = os.path.dirname(old.path)
    _anchor_paths(top, base)
    sources, devices = _entries(top, "sources"), _entries(top, "devices")
    for entry in (*sources, *devices):
        path = next(value for key, value in entry.value if key.value in ADDRESS_KEYS)
        if ":" not in path.value.partition("/")[0]:
            _anchor(path, base)
    for entry, device in zip(devices, old.devices, strict=True):
        if place := places.get(device.name):
            _move(entry, place)
    text: str = yaml.serialize(top, allow_unicode=True)
    return (_HEAD + text).encode()


def _entries(top: yaml.MappingNode, name: str) -> list[yaml.MappingNode]:
    """Rewrites the list in its long form, in which each entry is a mapping with a `path`."""
    index, (key, value) = next((index, pair) for index, pair in enumerate(top.value) if pair[0].value == name)
    entries = [
        item if isinstance(item, yaml.MappingNode) else _mapping([(_text("path"), item)])
        for item in (value.value if isinstance(value, yaml.SequenceNode) else [value])
    ]
    top.value[index] = key, yaml.SequenceNode("tag:yaml.org,2002:seq", entries)
    return entries


def _anchor_paths(node: yaml.Node, base: str, is_path: bool = False) -> None:
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            _anchor_paths(value, base, key.value in _PATH_KEYS)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _anchor_paths(item, base, is_path)
    elif is_path:
        _anchor(node, base)


def _anchor(path: yaml.Node, base: str) -> None:
    """A relative path started at the old config's directory."""
    if not path.value.startswith(("/", "~")) and not path.tag.endswith("binary"):
        path.tag, path.value = "tag:yaml.org,2002:str", os.path.normpath(os.path.join(base, path.value))


def _move(entry: yaml.MappingNode, place: Location) -> None:
    settings = settings_for(place)
    kept = [(key, value) for key, value in entry.value if key.value not in settings]
    entry.value = kept + [(_text(key), _text(str(value))) for key, value in settings.items() if value]


def _mapping(pairs: list[tuple[yaml.Node, yaml.Node]]) -> yaml.MappingNode:
    return yaml.MappingNode("tag:yaml.org,2002:map", pairs)


def _text(value: str) -> yaml.ScalarNode:
    return yaml.ScalarNode(f"tag:yaml.org,2002:{'int' if value.isdigit() else 'str'}", value)
