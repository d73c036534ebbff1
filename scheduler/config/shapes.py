"""The shapes that an option's value can have. Each reads itself from YAML and gives its JSON Schema."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from scheduler.config.document import Node
from scheduler.config.problems import Problem, quoted, suggestion

Schema = dict[str, Any]

_NULLS = ("", "~", "null", "Null", "NULL")
_MOST_HINTED = 100  # Looking for a near miss is slow, and only the first mistakes are shown.


class Reading:
    """One pass over one file."""

    def __init__(self, root: "Section", base_dir: str) -> None:
        self.root = root
        self.base_dir = base_dir
        self.problems: list[Problem] = []

    def complain(self, node: Node, key: str, message: str) -> None:
        self.problems.append(Problem(node.line, key, message))


class Entry:
    """A mapping that has been read: its good values, and where each key was written."""

    def __init__(self, reading: Reading, key: str, line: int) -> None:
        self.reading = reading
        self.key = key
        self.line = line
        self.values: dict[str, Any] = {}
        # These two cover every key that was given, with a good value or a bad one.
        self.lines: dict[str, int] = {}
        self.nodes: dict[str, Node] = {}

    def get(self, name: str, default: Any = None) -> Any:
        return self.values.get(name, default)

    def section(self, name: str) -> "Entry":
        entry: Entry = self.get(name) or Entry(self.reading, self.key_of(name), self.line)
        return entry

    def is_bad(self, name: str) -> bool:
        return name in self.lines and name not in self.values

    def key_of(self, name: str) -> str:
        return ".".join(filter(None, (self.key, name)))

    def complain(self, name: str, message: str) -> None:
        """Report a mistake at one key or, with an empty name, at the mapping itself."""
        self.reading.problems.append(Problem(self.lines.get(name, self.line), self.key_of(name), message))


class Shape(Protocol):
    def read(self, node: Node, key: str, reading: Reading) -> Any:
        """The value, or None once the mistake has been reported."""

    def schema(self) -> Schema: ...


class Option(NamedTuple):
    shape: Shape
    description: str
    default: object = None  # The default is given as it would be written in the file.
    required: bool = False
    unless: str = ""  # A required key may be left out if this other one is given.
    secret: bool = False  # The copy of the config on the devices leaves it out.


class Text:
    """One value. `parse` raises ValueError; for a secret, its message must not quote the text."""

    def __init__(self, parse: Callable[[str], Any], **schema: Any) -> None:
        self._parse = parse
        self._schema = {"type": "string", **schema}

    def read(self, node: Node, key: str, reading: Reading) -> Any:
        try:
            return self._convert(_text_of(node), node, reading)
        except ValueError as error:
            reading.complain(node, key, str(error))
            return None

    def _convert(self, text: str, node: Node, reading: Reading) -> Any:
        return self._parse(text)

    def schema(self) -> Schema:
        return self._schema


class Path(Text):
    """A value that may be relative to the config file's directory."""

    def __init__(self, resolve: Callable[[str, str], Any]) -> None:
        super().__init__(str, minLength=1)
        self._resolve = resolve

    def _convert(self, text: str, node: Node, reading: Reading) -> Any:
        if node.is_plain and any(joint in text for joint in (" /", " ~/", ",/", ";/", ", ")):
            raise ValueError(
                f"{quoted(text)} looks like several paths; "
                "give each its own line that starts with a dash, or put quotes round it if it is one"
            )
        if text.endswith("\n") and node.is_wrapped:
            raise ValueError("the path ends in a line break; write it on the key's line, without | or >")
        return self._resolve(text, reading.base_dir)


def _text_of(node: Node) -> str:
    if node.text is None:
        found = "a list" if node.pairs is None else "a mapping"
        raise ValueError(f'expected one value, got {found}; put quotes round text with brackets or ": "')
    if node.is_plain:
        if node.text != "~" and node.text in _NULLS:
            raise ValueError("the value is missing; put quotes round one that starts with # or &")
        if node.text[0] in "“”„‘’«":
            raise ValueError('the value is in typographic quotes; use plain ones (")')
        if "\xa0#" in node.text:
            raise ValueError("a no-break space comes before the comment; type a plain space in its place")
        if node.is_wrapped and " - " in node.text:
            raise ValueError("the value runs on into a line that starts with a dash; line up the dashes")
    return node.text


class ListOf(NamedTuple):
    """A list, or a single item without one. Bad items are read as None."""

    item: Shape
    most: int
    fewest: int = 0

    def read(self, node: Node, key: str, reading: Reading) -> list[Any] | None:
        items = [node] if node.items is None else node.items
        if not self.fewest <= len(items) <= self.most:
            reading.complain(
                node, key, f"expected {self.fewest} to {self.most:,} entries, got {len(items):,}"
            )
            if len(items) > self.most:
                return None
        if node.items is None:
            return [self.item.read(node, key, reading)]
        return [self.item.read(item, f"{key}[{index}]", reading) for index, item in enumerate(items)]

    def schema(self) -> Schema:
        item = self.item.schema()
        many = {"type": "array", "items": item, "minItems": self.fewest, "maxItems": self.most}
        return {"anyOf": [item, many]}


class TextOrList(NamedTuple):
    """Two forms that mean different things."""

    text: Shape
    items: ListOf

    def read(self, node: Node, key: str, reading: Reading) -> Any:
        return (self.text if node.items is None else self.items).read(node, key, reading)

    def schema(self) -> Schema:
        return {"anyOf": [self.text.schema(), self.items.schema()]}


class Section(NamedTuple):
    """A mapping with known keys. With a `short_form`, that key's value may stand for the whole."""

    options: Mapping[str, Option]
    short_form: str = ""

    def read(self, node: Node, key: str, reading: Reading) -> Entry | None:
        entry = Entry(reading, key, node.line)
        if node.text is not None and self.short_form:
            entry.lines[self.short_form] = node.line
            if (value := self.options[self.short_form].shape.read(node, key, reading)) is not None:
                entry.values[self.short_form] = value
            return entry
        if node.pairs is None:
            example = next((name for name, option in self.options.items() if option.required), None)
            hint = f'write lines such as "{example or next(iter(self.options))}: ...", with that space'
            found = "text" if node.items is None else "a list"
            reading.complain(node, key, f"expected keys with values, got {found}; {hint}")
            return None
        unknown = [self._read_pair(entry, name, value) for name, value in _merged_pairs(node, entry)]
        for name, option in self.options.items():
            if option.required and {name, option.unless}.isdisjoint((*entry.lines, *unknown)):
                entry.complain(name, f"missing; add {option.description.lower().rstrip('.')}")
        return entry

    def _read_pair(self, entry: Entry, name_node: Node, node: Node) -> str | None:
        """For an unknown key, returns the known one that was probably meant."""
        name = _key_name(name_node)
        option = self.options.get(name)
        if option is None:
            return self._refuse_key(entry, name_node, node)
        is_null = node.is_plain and node.text in _NULLS
        if is_null and node.text == "~" and isinstance(option.shape, Path) and not option.required:
            entry.lines[name] = node.line
            entry.complain(
                name, 'a bare ~ could mean "unset" or the home directory; write ~/ or drop the key'
            )
        elif not is_null or (node.text == "~" and option.required and name != "command"):
            entry.lines[name] = name_node.line
            entry.nodes[name] = node
            if (value := option.shape.read(node, entry.key_of(name), entry.reading)) is not None:
                entry.values[name] = value
        return None

    def _refuse_key(self, entry: Entry, name_node: Node, node: Node) -> str | None:
        typed = name_node.text or ""
        name = _key_name(name_node)
        if not entry.key and name.startswith("x_"):
            return None  # Such keys are a place for anchors, as in Compose files.
        is_hinted = len(entry.reading.problems) < _MOST_HINTED
        hint = suggestion(name, list(self.options)) if is_hinted else ""
        meant = hint.split('"')[1] if hint else None
        if is_hinted and (home := next(entry.reading.root.homes_of(name), None)) is not None:
            hint = f"it belongs {f'under {home}' if home else 'at the top level'}, so check the indentation"
        if "\xa0" in typed:
            hint = "it has a no-break space; type a plain space in its place"
        elif not hint and self.short_form == "path" and node.text is not None and node.text[:1] in ("", "/"):
            hint = "if this is host:path, write it in quotes, with no space after the colon"
            meant = self.short_form
        # Anything but a short word may be a secret that lost its way.
        is_word = len(typed) <= 32 and name.strip().replace("_", "").replace(".", "").isalpha()
        key = entry.key_of(typed) if is_word else entry.key
        hint = hint or f"the keys here are {', '.join(self.options)}"
        entry.reading.complain(name_node, key, f"unknown key; {hint}")
        return meant

    def homes_of(self, name: str) -> Iterator[str]:
        """The sections, this one ("") and those within it, that have a key of this name."""
        if name in self.options:
            yield ""
        for key, option in self.options.items():
            shape = option.shape.item if isinstance(option.shape, ListOf) else option.shape
            if isinstance(shape, Section):
                yield from (f"{key}.{home}".rstrip(".") for home in shape.homes_of(name))

    def schema(self) -> Schema:
        mapping: Schema = {
            "type": "object",
            "properties": {name: _option_schema(option) for name, option in self.options.items()},
            "required": [
                name for name, option in self.options.items() if option.required and not option.unless
            ],
            "additionalProperties": False,
        }
        for name, option in self.options.items():
            if option.unless:
                mapping["oneOf"] = [{"required": [name]}, {"required": [option.unless]}]
        if self.short_form:
            return {"anyOf": [self.options[self.short_form].shape.schema(), mapping]}
        return mapping


def _option_schema(option: Option) -> Schema:
    default = {} if option.default is None else {"default": option.default}
    return {"description": option.description, **default, **option.shape.schema()}


def _key_name(node: Node) -> str:
    return (node.text or "").lower().replace("-", "_").replace(" ", "_")


def _merged_pairs(node: Node, entry: Entry) -> Iterator[tuple[Node, Node]]:
    """Each key once: the mapping's own first, then those that `<<` brings in."""
    lines: dict[str, int] = {}
    inherited: list[Node] = []
    for name_node, value in node.pairs or ():
        name = _key_name(name_node)
        if name == "<<":
            inherited += [value] if value.items is None else value.items
        elif name in lines and name.isidentifier():
            message = f"given twice, here and on line {lines[name]}; keep one"
            entry.reading.complain(name_node, entry.key_of(name), message)
        else:
            lines[name] = name_node.line
            yield name_node, value
    for other in inherited:
        if other.pairs is None:
            entry.reading.complain(other, entry.key, "<< takes a mapping, or a list of them")
        for name_node, value in _merged_pairs(other, entry):
            if _key_name(name_node) not in lines:
                lines[_key_name(name_node)] = name_node.line
                yield name_node, value
