"""Bytes to a tree of text with line numbers.

YAML's own typing is never used: it would turn `22:00` into 1320, `no` into False and `010` into 8.
Each option parses its own text instead.
"""

import codecs
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from scheduler.config.problems import Problem

MAX_BYTES = 1024 * 1024
MAX_DEPTH = 16
# These two count every alias as what it stands for.
MAX_NODES = 20_000
_MAX_CHARACTERS = 4 * MAX_BYTES

_TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep"
_NOT_UTF8 = "\ufffd"
_INVISIBLE = " \xa0\u200b\u200e\u200f\u202f\u3000\ufeff"
_YAML_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = ("str", "int", "float", "bool", "null", "seq", "map", "binary")
_QUOTE_HINT = "put quotes round a value that starts with one of * & ! [ { % @ ` or holds a colon"


class Node(NamedTuple):
    line: int
    text: str | None = None  # Exactly one of these three is set.
    items: "list[Node] | None" = None
    pairs: "list[tuple[Node, Node]] | None" = None
    is_plain: bool = False  # The text had no quotes.
    is_wrapped: bool = False  # The text ran over several lines.


class Unreadable(Exception):
    """The file is not YAML that we can take, so nothing else can be said about it."""

    def __init__(self, line: int, message: str) -> None:
        self.problem = Problem(line, "", message)


def parse_document(data: bytes) -> Node | None:
    """None for a file with nothing but comments. No message quotes the file: it may hold secrets."""
    if len(data) > MAX_BYTES:
        raise Unreadable(1, "the file is larger than 1 MiB; is it really the config?")
    text = _decode(data)
    try:
        return _Composer(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))).compose()
    except yaml.MarkedYAMLError as error:
        raise _explain_syntax(error, text.split("\n")) from None


def _decode(data: bytes) -> str:
    text = data.decode(detect_encoding(data), "replace")
    text = re.sub(r"\r{0,2}\n|\r", "\n", text).rstrip("\x1a")  # Ctrl-Z ends files that DOS tools wrote.
    text = re.sub("(?m)^\ufeff+", "", text)  # Files that were joined have a mark in the middle.
    text = re.sub(r"(?m)^[ \t\xa0]+(?=#|$)", lambda blank: " " * len(blank[0]), text)
    if "\xa0" in text:  # Web pages put no-break spaces into indentation and after colons.
        text = re.sub(r"(?m)^[ \xa0-]*+(?:\w++:[ \xa0]*)?", lambda lead: lead[0].replace("\xa0", " "), text)
    if control := re.search("[\0-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]", text):
        raise Unreadable(
            text.count("\n", 0, control.start()) + 1,
            f"found the control character U+{ord(control[0]):04X}; save the file as plain text in UTF-8",
        )
    return text


def detect_encoding(data: bytes) -> str:
    """Goes by the byte-order mark, or else by the zeros round the first character, as YAML specifies."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    by_zeros = {"000x": "utf-32-be", "x000": "utf-32-le", "0x0x": "utf-16-be", "x0x0": "utf-16-le"}
    return by_zeros.get(zeros, "utf-8")


def _explain_syntax(error: yaml.MarkedYAMLError, lines: list[str]) -> Unreadable:
    mark = error.problem_mark
    if error.context_mark and re.search("quoted scalar|simple key", error.context or ""):
        mark = error.context_mark
    index = min(mark.line if mark else 0, len(lines) - 1)
    cause = re.sub(r"(character|found|handle) ['\"].*['\"]", r"\1", error.problem or "syntax error")
    context = error.context or ""
    if "nesting depth" in cause:
        return Unreadable(index + 1, _TOO_DEEP)
    if re.match(r" *\t", lines[index]):
        hint = "indent with spaces, not tabs"
    elif "\xa0" in lines[index]:
        hint = "this line has a no-break space; type a plain space in its place"
    elif lines[index].startswith("```"):
        hint = "remove the ``` lines, which are Markdown"
    elif "escape" in cause or "hex" in cause:
        hint = "put a value with backslashes in single quotes"
    elif "quoted scalar" in context:
        hint = "close the quote that opens on this line"
    elif "flow" in context and error.context_mark:
        hint = f"close the bracket that opens on line {error.context_mark.line + 1}, or {_QUOTE_HINT}"
    elif "alias" in context or "anchor" in context or "token" in context:
        hint = _QUOTE_HINT
    else:
        hint = f"check the indentation and the space after each key's colon, and {_QUOTE_HINT}"
    return Unreadable(index + 1, f"not valid YAML: {cause}; {hint}")


class _Composer:
    """Builds nodes from the parser's events, and stops as soon as a limit is passed."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Node, int, int]] = {}
        self._nodes = 0
        self._characters = 0

    def compose(self) -> Node | None:
        root = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._compose(event, depth=0)
                if node.text == "":
                    continue
                if root:
                    raise Unreadable(node.line, "a second YAML document starts here; remove the --- above it")
                root = node
        return root

    def _compose(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise Unreadable(line, f"* starts an alias, but no such anchor comes before; {_QUOTE_HINT}")
            node, nodes, characters = self._anchors[str(event.anchor)]
            self._count(line, nodes, characters)
            return node
        if depth > MAX_DEPTH:
            raise Unreadable(line, _TOO_DEEP)
        if event.tag and event.tag.removeprefix(_YAML_TAG) not in _PLAIN_TAGS:
            raise Unreadable(line, f"! starts a YAML tag, and those are not supported; {_QUOTE_HINT}")
        nodes_before = self._nodes
        characters_before = self._characters
        self._count(line, 1, len(getattr(event, "value", "")))
        if isinstance(event, yaml.ScalarEvent):
            node = _scalar(event, line)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Node(line, items=self._children(depth))
        else:
            children = self._children(depth)
            node = Node(line, pairs=list(zip(children[::2], children[1::2], strict=True)))
        if event.anchor:
            self._anchors[event.anchor] = (
                node,
                self._nodes - nodes_before,
                self._characters - characters_before,
            )
        return node

    def _children(self, depth: int) -> list[Node]:
        children = []
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            children.append(self._compose(event, depth + 1))
        return children

    def _count(self, line: int, nodes: int, characters: int) -> None:
        self._nodes += nodes
        self._characters += characters
        if self._nodes > MAX_NODES or self._characters > _MAX_CHARACTERS:
            raise Unreadable(line, f"more than {MAX_NODES:,} values or 4 MiB of text, with aliases expanded")


def _scalar(event: Any, line: int) -> Node:
    if event.tag == _YAML_TAG + "binary":
        from base64 import b64decode

        try:
            return Node(line, os.fsdecode(b64decode("".join(event.value.split()), validate=True)))
        except ValueError:
            raise Unreadable(line, "the value after !!binary is not base64") from None
    if _NOT_UTF8 in event.value:
        # Only values matter: a comment in a legacy code page does no harm.
        raise Unreadable(line, "this line is not UTF-8, and its encoding is unknown; save the file as UTF-8")
    is_plain = not event.style and event.tag != _YAML_TAG + "str"
    text = event.value.strip(_INVISIBLE) if is_plain else event.value
    return Node(line, text, is_plain=is_plain, is_wrapped=event.end_mark.line >= line)
