"""Changes the devices in a config's text, and leaves every other byte as its author wrote it.

A library that loads and dumps YAML would restyle the file, and retype values such as 22:00 or 010.
"""

import os
import re
import stat
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import yaml

from scheduler.config.document import detect_encoding
from scheduler.config.load import parse_config
from scheduler.config.model import Config
from scheduler.config.problems import ConfigError
from scheduler.config.quoting import yaml_scalar
from scheduler.errors import BackupdError, UsageError
from scheduler.text import printable


def with_device(config: Config, keys: Mapping[str, str]) -> Config:
    """The config with one more device. The values of `keys` are YAML. No file is written."""

    def is_as_meant(new: Config) -> bool:
        return replace(new, devices=new.devices[:-1]) == config

    hint = f"add `- {_flow_mapping(keys)}` under `devices` yourself, and run `backupd init`"
    return _edited(config, lambda text, devices: _append(text, devices, keys), is_as_meant, hint)


def with_in_place(config: Config, name: str) -> Config:
    """The config with `overwrite: in-place` for this device. No file is written."""
    index = [device.name for device in config.devices].index(name)
    meant = tuple(replace(one, in_place=True) if one.name == name else one for one in config.devices)

    def edit(text: str, devices: yaml.Node) -> str:
        return _set_in_place(
            text, devices.value[index] if isinstance(devices, yaml.SequenceNode) else devices
        )

    hint = f"set `overwrite: in-place` for {name} yourself, and run `backupd init`"
    return _edited(config, edit, lambda new: new == replace(config, devices=meant), hint)


def save(config: Config) -> None:
    """Replace the file in one step. It keeps its owner and mode, and a symlink to it stays."""
    path = os.path.realpath(config.path)
    temporary = os.path.join(os.path.dirname(path), f".{os.path.basename(path)}.{os.getpid()}")
    try:
        old = os.stat(path)
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            os.fchown(file.fileno(), old.st_uid, old.st_gid)
            os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))
            file.write(config.file_content)
            file.flush()
            os.fsync(file.fileno())
        os.rename(temporary, path)
    except OSError as error:
        with suppress(OSError):
            os.unlink(temporary)
        raise BackupdError(f"cannot change {printable(config.path)}: {error.strerror}") from error


def _edited(
    config: Config, edit: Callable[[str, yaml.Node], str], is_as_meant: Callable[[Config], bool], hint: str
) -> Config:
    """The result is loaded and compared, so a layout that misleads the edit is refused, never spoilt."""
    encoding = detect_encoding(config.file_content)
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    refusal = UsageError(f"cannot edit {printable(config.path)}: its layout is too unusual", hint)
    try:
        text = config.file_content.decode(encoding, errors)
        # The parser refuses stray bytes, even in a comment. This leaves every position as it is.
        root = yaml.compose(re.sub("[\udc80-\udcff]", "?", text), yaml.BaseLoader)
    except (yaml.YAMLError, UnicodeError):
        raise refusal from None
    if root is None or (devices := _value_of(root, "devices")) is None:
        raise refusal
    edited = edit(text, devices)
    if "\r\n" in text:
        edited = re.sub(r"(?<!\r)\n", "\r\n", edited)
    try:
        new = parse_config(edited.encode(encoding, errors), config.path)
    except ConfigError as error:
        causes = [f"{problem.key}: {problem.message}" for problem in error.problems if problem.key]
        if not causes:
            raise refusal from None
        raise UsageError(
            f"the config would not be valid: {'; '.join(causes)}", "it was left as it is"
        ) from None
    if not is_as_meant(new):
        raise refusal
    return new


def _append(text: str, devices: yaml.Node, keys: Mapping[str, str]) -> str:
    start, end = devices.start_mark.index, _end_of(devices)
    if not isinstance(devices, yaml.SequenceNode):
        if not _is_block(devices):
            return f"{text[:start]}[{_for_flow(text, devices)}, {_flow_mapping(keys)}]{text[end:]}"
        indent, end = " " * devices.start_mark.column, _end_of_line(text, end)
        only = text[start:end].replace("\n", "\n  ")
        return f"{text[:start]}- {only}{_block_item(keys, indent)}{text[end:]}"
    if devices.flow_style:
        end = _end_of(devices.value[-1])
        return f"{text[:end]}, {_flow_mapping(keys)}{text[end:]}"
    dash = re.search(r"(?m)^ *(?=-\s)", text[text.rfind("\n", 0, start) + 1 :])
    indent, end = dash[0] if dash else "", _end_of_line(text, end)
    # Comments that are indented under the last device belong to it.
    comments = re.match(rf"(?:\r?\n{indent} +#[^\r\n]*)*", text[end:])
    end += comments.end() if comments else 0
    return text[:end] + _block_item(keys, indent) + text[end:]


def _set_in_place(text: str, device: yaml.Node) -> str:
    start, end = device.start_mark.index, _end_of(device)
    if not isinstance(device, yaml.MappingNode):
        return f"{text[:start]}{{path: {_for_flow(text, device)}, overwrite: in-place}}{text[end:]}"
    if old := _value_of(device, "overwrite"):
        return f"{text[: old.start_mark.index]}in-place{text[old.end_mark.index :]}"
    if device.flow_style:
        end = text.index("{", start) + 1
        return f"{text[:end]}overwrite: in-place, {text[end:]}"
    indent, end = " " * device.value[0][0].start_mark.column, _end_of_line(text, end)
    return f"{text[:end]}\n{indent}overwrite: in-place{text[end:]}"


def _value_of(mapping: yaml.Node, key: str) -> yaml.Node | None:
    return next((value for name, value in mapping.value if str(name.value).lower() == key), None)


def _is_block(node: yaml.Node) -> bool:
    return isinstance(node, yaml.CollectionNode) and not node.flow_style


def _end_of(node: yaml.Node) -> int:
    """A block's own end lies beyond the comments that follow it. An alias has the place of its anchor."""
    if not _is_block(node):
        return int(node.end_mark.index)
    is_mapping = isinstance(node, yaml.MappingNode)
    return max(map(_end_of, [part for pair in node.value for part in pair] if is_mapping else node.value))


def _end_of_line(text: str, index: int) -> int:
    return index + len(re.split(r"[\r\n]", text[index:], maxsplit=1)[0])


def _for_flow(text: str, node: yaml.Node) -> str:
    """Between brackets, a plain value cannot hold a comma or a bracket."""
    written = text[node.start_mark.index : node.end_mark.index]
    is_plain = isinstance(node, yaml.ScalarNode) and not node.style
    return yaml_scalar(node.value) if is_plain and re.search(r"[][{},?]", written) else written


def _flow_mapping(keys: Mapping[str, str]) -> str:
    return "{" + ", ".join(f"{key}: {value}" for key, value in keys.items()) + "}"


def _block_item(keys: Mapping[str, str], indent: str) -> str:
    return f"\n{indent}- " + f"\n{indent}  ".join(f"{key}: {value}" for key, value in keys.items())
