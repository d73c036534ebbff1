from difflib import ndiff

import pytest

from scheduler.config.editing import with_device, with_in_place
from scheduler.config.load import parse_config
from scheduler.errors import UsageError

HEAD = "# Mine.\nsources: /data   # All of it.\nmax_backups: 5\n"
TAIL = "\n# The hours.\nschedule: {window: 22:00-06:00}\n"
LAYOUTS = [
    "devices:\n  - /a   # Mine too.\n",
    "devices:\n- name: a\n  path: /a\n  # port: 22\n",
    "devices:\n    -   path: /a\n        overwrite: safe  # For now.\n",
    "devices:\n  - {path: /a}\n",
    "Devices: [/a,]  # One.\n",
    "devices: [\n  '/a'  # One.\n  ]\n",
    "devices: /a[1]  # One.\n",
    "devices: {path: /a}\n",
    "devices:\n  path: /a  # One.\n  name: a\n",
    "x-nas: &nas {port: 2222}\ndevices:\n  - path: nas:a\n    <<: *nas\n",
]
NEW = {"name": "usb-b", "path": "/b"}


def load(content):
    return parse_config(content, "/etc/backupd/backupd.yaml")


def comments(config):
    return [line.partition("#")[2] for line in config.file_content.decode().splitlines() if "#" in line]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("is_last", [False, True])
def test_every_layout_takes_a_device_and_keeps_its_comments(layout, is_last):
    old = load((HEAD + (layout.rstrip() if is_last else layout + TAIL)).encode())
    new = with_device(with_in_place(old, old.devices[0].name), NEW)
    assert [(device.name, device.in_place) for device in new.devices] == [
        (old.devices[0].name, True),
        ("usb-b", False),
    ]
    assert comments(new) == comments(old)


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\r\n"), ("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("latin-1", "\n")]
)
def test_only_the_new_lines_differ(encoding, ending):
    text = ("# Für mich.\n" + HEAD + LAYOUTS[1] + TAIL).replace("\n", ending)
    new = with_device(load(text.encode(encoding)), NEW).file_content.decode(encoding)
    changes = [line for line in ndiff(text.splitlines(True), new.splitlines(True)) if line[0] != " "]
    assert changes == [f"+ - name: usb-b{ending}", f"+   path: /b{ending}"]
    assert f"# port: 22{ending}- name" in new


def test_a_layout_that_cannot_be_edited_is_refused_with_the_line_to_add():
    config = load(f"{HEAD}x-all: &all {{devices: [/a]}}\n<<: *all\n".encode())
    with pytest.raises(UsageError, match="too unusual") as caught:
        with_device(config, NEW)
    assert "- {name: usb-b, path: /b}" in caught.value.hint
