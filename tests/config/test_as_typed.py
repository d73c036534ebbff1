"""Files as people save and type them."""

import codecs
from pathlib import Path

import pytest

from scheduler.config.load import ConfigError, parse_config
from scheduler.config.options import CONFIG
from scheduler.config.shapes import Section

SAMPLE = (Path(__file__).parents[2] / "deploy/backupd.yaml").read_text()
ACCENTED = SAMPLE.replace("usb-a", "clé-日本")


@pytest.mark.parametrize(
    "saved",
    [
        *(ACCENTED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        codecs.BOM_UTF16_BE + ACCENTED.encode("utf-16-be"),
        *(ACCENTED.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n", " \t\n")),
        *(ACCENTED.replace(old, new).encode() for old, new in [(": ", ":\xa0"), ("\n  ", "\n\xa0\xa0")]),
        ACCENTED.replace("/etc\n", "/etc/\u200b\n")
        .replace("max_interval: 24h", "Max-Interval: 1 Day")
        .encode(),
        ACCENTED.replace("name: clé", "name: cle\u0301").encode(),
        f"---\n{ACCENTED}---\n".encode(),
        "# café\n".encode("cp1252") + ACCENTED.encode(),
    ],
    ids=lambda saved: "",
)
def test_the_sample_means_the_same_however_it_is_saved(load, saved):
    assert load(saved) == load(ACCENTED.encode())


def test_text_stays_text(load):
    config = load(
        "devices: [{name: no, path: /a}, {name: 010, path: /b}]\nexclude: [22:00, 1.10, 2026-13-01]"
    )
    assert [device.name for device in config.devices] == ["no", "010"]
    assert config.exclude == ("22:00", "1.10", "2026-13-01")


@pytest.mark.parametrize("text", ["sources: ~", "sources: [~]", "sources: {path: ~}", "sources: ~/"])
def test_a_tilde_as_a_source_is_the_home_directory(load, home, text):
    assert [source.stored_as for source in load(text).sources] == [str(home)]


def test_anchors_and_merges(load):
    config = load("x-nas: &nas {port: 23, fake_super: on}\ndevices: [{<<: *nas, path: h:a, port: 24}, h:b]")
    assert (config.devices[0].location.port, config.devices[0].fake_super) == (24, True)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", ":1: sources: missing"),
        (b"- a", ":1: expected keys with values, got a list"),
        ("a: 1\nsources: /café".encode("cp1252"), ":2: this line is not UTF-8"),
        (b"\x7fELF\2\1", ":1: found the control character"),
        ("schedule:\n\tmax_interval: 1d", "indent with spaces"),
        ("```yaml", "Markdown"),
        ("exclude: [*.tmp]", "put quotes round"),
        ("exclude:\n  - #*#", "starts with #"),
        ('state_dir: "/a', ":1: not valid YAML: found unexpected end of stream; close the quote"),
        ('state_dir: "C:\\Users"', "single quotes"),
        ("state_dir: “/a”", "typographic quotes"),
        ("state_dir: ~", 'could mean "unset"'),
        ("state_dir: /a\xa0# note", "no-break space"),
        ("state_dir: |\n  /a", "ends in a line break"),
        ("state_dir: !!python/name:os.system x", "YAML tag"),
        ("sources: /etc, /home", "several paths"),
        ("sources:\n  - /etc\n    - /home", "line up the dashes"),
        ("devices:\n  - /a\n  - nas: /srv/b", "no space after the colon"),
        ("monitoring: {metrics_port: 010}", "could be 10 or, as octal, 8"),
        ("schedule: {max_interval: 24}", "has no unit"),
        ("a: 1\n---\nb: 2", ":3: a second YAML document"),
        pytest.param("#" * 2**20, "larger than 1 MiB", id="size"),
        pytest.param("a: " + "[" * 500_000, "nested more than 16", id="depth"),
        pytest.param(BOMB, "with aliases expanded", id="aliases"),
        pytest.param("".join(f"k{n}: 1\n" for n in range(5000)), "and 4,950 more", id="mistakes"),
        ("a: &a [*a]", "no such anchor"),
    ],
)
def test_refusals_name_the_cause(refusal, content, expected):
    assert expected in refusal(content)


VALUES = [
    "~",
    "",
    "[]",
    "{}",
    "[~]",
    "[[]]",
    "{a: b}",
    "0",
    "x",
    '""',
    '"\\0"',
    '"\\e"',
    "{<<: x}",
    "{[a]: b}",
]


def keys_of(section, prefix=()):
    for name, option in section.options.items():
        yield (*prefix, name)
        shape = getattr(option.shape, "item", option.shape)
        if isinstance(shape, Section):
            yield from keys_of(shape, (*prefix, name))


@pytest.mark.parametrize("value", VALUES)
def test_an_odd_value_at_any_key_loads_or_is_refused_in_printable_lines(value):
    for keys in keys_of(CONFIG):
        nested = ": {".join(keys) + f": {value}" + "}" * (len(keys) - 1)
        required = [line for line in ("sources: /a", "devices: [/b, /c]") if not line.startswith(keys[0])]
        try:
            outcome = [repr(parse_config("\n".join([nested, *required]).encode(), "/backupd.yaml"))]
        except ConfigError as error:
            outcome = str(error).split("\n")
        assert all(line and line.isprintable() for line in outcome), nested
