"""The config less its secrets, which each device keeps for the day when the machine is gone."""

import re
from collections.abc import Iterator

from scheduler.config.document import Node, parse_document
from scheduler.config.model import Config
from scheduler.config.options import CONFIG
from scheduler.config.quoting import yaml_scalar
from scheduler.config.shapes import Entry, ListOf, Reading, Section, Shape
from scheduler.text import printable

_HEAD = """\
# A copy of the backupd config at {path}
# Relative paths start at that file's directory.
# Left out, as they may hold secrets: {left_out}.
"""


def public_copy(config: Config) -> bytes:
    """YAML that loads as the same config, without the secret keys. Empty if no file was read.

    The same file at the same path always gives the same bytes. Only keys that the loader knows are
    written, so nothing gets through by way of an anchor, a merge or another spelling.
    """
    root = parse_document(config.file_content)
    if root is None:
        return b""
    left_out: list[str] = []
    body = "".join(f"{line}\n" for line in _mapping_lines(root, CONFIG, "", left_out))
    listed = ", ".join([*left_out, "comments and x- keys"])
    return (_HEAD.format(path=printable(config.path), left_out=listed) + body).encode()


def _mapping_lines(node: Node, section: Section, key: str, left_out: list[str]) -> Iterator[str]:
    """Appends each secret key that it meets to `left_out`."""
    entry = section.read(node, key, Reading(CONFIG, "/"))
    assert isinstance(entry, Entry)  # The config has been loaded, so it has no mistakes.
    for name, option in section.options.items():
        value = entry.nodes.get(name)
        if value is None:
            continue
        if option.secret:
            left_out.append(entry.key_of(name))
        elif value.text is not None:
            yield f"{name}: {_scalar(value)}"
        elif lines := list(_collection_lines(value, option.shape, entry.key_of(name), left_out)):
            yield f"{name}:"
            yield from (f"  {line}" for line in lines)


def _collection_lines(node: Node, shape: Shape, key: str, left_out: list[str]) -> Iterator[str]:
    item_shape = shape.item if isinstance(shape, ListOf) else shape
    if node.items is None:
        assert isinstance(item_shape, Section)
        yield from _mapping_lines(node, item_shape, key, left_out)
        return
    for item in node.items:
        if item.text is not None:
            yield f"- {_scalar(item)}"
        else:
            first, *rest = _collection_lines(item, item_shape, key, left_out)
            yield f"- {first}"
            yield from (f"  {line}" for line in rest)


def _scalar(node: Node) -> str:
    """Words and numbers stay without quotes, so that the JSON Schema takes the copy too."""
    text = node.text or ""
    return text if node.is_plain and re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.%-]*", text) else yaml_scalar(text)
