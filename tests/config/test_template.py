import os
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from scheduler.config.load import parse_config
from scheduler.config.template import render_config
from scheduler.errors import UsageError


def rendered(sources, devices):
    return parse_config(render_config(sources, devices).encode(), "/elsewhere/backupd.yaml")


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.text(min_size=1, max_size=12) | st.binary(min_size=1, max_size=6).map(os.fsdecode))
@example('a: "b" #c\\ \n')
@example("\ufffd\x85\u2028\xa0#")
def test_any_name_survives(name):
    path = "/data/x" + name.replace("/", "").replace("\0", "")
    config = rendered([path], [f"{path}/a", f"{path}/b"])
    assert (config.sources[0].stored_as, config.devices[1].location.path) == (path, f"{path}/b")


def test_arguments_are_relative_to_the_current_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = rendered(["data/", "$x"], ["./a:b", "nas:./2026/a"])
    assert [source.stored_as for source in config.sources] == [f"{tmp_path}/data", f"{tmp_path}/$x"]
    assert [device.location.path for device in config.devices] == [f"{tmp_path}/a:b", "2026/a"]


def test_devices_get_short_unique_names():
    devices = ["/mnt/usb-a/backup", "/mnt/usb-b/backup", "me@nas:/srv/backup", "/x/y z", "/x/y+z", "/mnt/no"]
    names = [device.name for device in rendered(["/data"], devices).devices]
    assert names == ["usb-a", "usb-b", "nas", "y-z", "y-z-2", "no"]


@pytest.mark.parametrize(
    ("device", "name"),
    [("/mnt/usb/backup", "usb"), ("me@nas:backup", "nas"), ("/mnt/backups", "backups"), ("/disk", "disk")],
)
def test_a_lone_device_is_named_after_its_disk_and_keeps_30(device, name):
    (only,) = rendered(["/data"], [device]).devices
    assert (only.name, only.max_backups) == (name, 30)


def test_a_device_without_hard_links_gets_one_backup_and_the_reason():
    text = render_config(["/data"], ["/mnt/ext4/backup", "/mnt/exfat/backup"], 8, {"exfat"})
    assert [device.max_backups for device in parse_config(text.encode(), "/backupd.yaml").devices] == [8, 1]
    assert re.search("max_backups: 1 +# It cannot make hard links", text)


def test_the_commented_examples_are_valid():
    text = re.sub(r"(?m)^# (\w+:|  )", r"\1", render_config(["/data"], ["/a", "/b"]))
    config = parse_config(text.encode(), "/backupd.yaml")
    assert (config.exclude, config.policy.window.start_minute) == (("*.tmp", ".cache/"), 1320)
    assert (config.exclude_caches, config.waiting.conditions) == (True, ("mains", "unmetered"))


def test_a_bad_argument_is_named():
    with pytest.raises(UsageError, match="--device: s3:// locations are not supported"):
        render_config(["/data"], ["/a", "s3://bucket"])
