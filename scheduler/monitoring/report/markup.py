"""Builds HTML in which every plain string is text."""

import re
from collections.abc import Iterable, Sequence
from html import escape

from scheduler.text import printable


class Html(str):
    """Markup that is safe as it stands."""


def tag(name: str, *children: str, **attributes: str) -> Html:
    """Write `class_` for the attribute `class`, and `aria_label` for `aria-label`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(printable(value))}"'
        for key, value in attributes.items()
        if value
    )
    content = "".join(child if isinstance(child, Html) else escape(printable(child)) for child in children)
    return Html(f"<{name}{pairs}>{content}</{name}>")


def prose(text: str) -> list[str]:
    """The parts of a message, with what stands in backticks set as code."""
    parts = re.split(r"`([^`]+)`", text)
    return [tag("code", part) if index % 2 else part for index, part in enumerate(parts)]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """Each cell carries its column's name, for screens too narrow for columns."""
    head = tag("tr", *(tag("th", name) for name in header))
    body = (
        tag("tr", *(tag("td", cell, data_name=name) for name, cell in zip(header, row, strict=True)))
        for row in rows
    )
    return tag("table", tag("thead", head), tag("tbody", *body))
