"""`init --device` for a job that exists, and devices without hard links."""

import os
import shlex
import subprocess
from contextlib import suppress

import pytest

from tests.support.choosing import make
from tests.support.trees import fill_plain
from tests.support.world import BACKUPD


@pytest.fixture
def exfat(world, mounts):
    world.env["XDG_STATE_HOME"] = str(world.top / "xdg" / "state")
    mounts.new_exfat(world.top / "exfat.img", world.top / "exfat")
    return world.top / "exfat"


def test_a_device_is_added_once_and_the_file_keeps_its_comments_and_mode(world):
    world.set_up(["local"], max_backups=3)
    world.config_path.write_text(text := "# Mine.\n" + world.config_path.read_text())
    world.config_path.chmod(0o640)
    arguments = ["init", "--device", place := world.top / "usb" / "d1", "--max-backups", "7"]
    assert "usb: claimed" in world.run(*arguments).stdout
    assert "usb: already claimed" in world.run(*arguments).stdout
    assert (
        world.config_path.read_text().replace(f'- name: "usb"\n  path: {place}\n  max_backups: 7\n', "")
        == text
    )
    assert world.config_path.stat().st_mode & 0o777 == 0o640
    world.backup("usb")


@pytest.mark.long
def test_a_refused_device_leaves_all_as_it_was(world):
    world.set_up(["local"], max_backups=3)
    text = world.config_path.read_text()
    make(world.top, {"full/theirs": "x"})
    good = ["--device", world.top / "new" / "good"]
    assert "holds other files" in world.run("init", *good, "--device", world.top / "full", expect=1).stderr
    assert "lies inside" in world.run("init", "--device", world.top / "d1" / "sub", expect=2).stderr
    assert world.config_path.read_text() == text
    assert os.listdir(world.top / "full") == ["theirs"]
    assert not (world.top / "new").exists()
    assert "good: claimed" in world.run("init", *good).stdout


@pytest.mark.long
def test_a_lone_exfat_disk_leaves_nothing_behind_and_the_advice_works(world, exfat):
    fill_plain(world.source)
    before = sorted(world.top.rglob("*"))
    refusal = world.run("init", "--source", world.source, "--device", exfat / "backup", expect=1).stderr
    assert "Nothing was set up" in " ".join(refusal.split())
    assert sorted(world.top.rglob("*")) == before
    world.run("init", "--source", world.source, *shlex.split(refusal.split("`")[1]))
    assert {world.backup().device for _ in range(3)} == {"1", "2"}


@pytest.mark.long
def test_an_added_exfat_disk_needs_consent_to_in_place(world, exfat):
    world.set_up(["local"], max_backups=3)
    assert "--in-place" in world.run("init", "--device", exfat, expect=1).stderr
    assert (os.listdir(exfat), len(world.job().config.devices)) == ([], 1)
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"y\n")
    argv = [BACKUPD, "init", "--device", exfat]
    with subprocess.Popen(argv, env=world.env, stdin=terminal, stderr=terminal, stdout=terminal) as init:
        os.close(terminal)
        with suppress(OSError):  # Unless it is read, the terminal fills up with the progress bar.
            while os.read(keyboard, 1 << 16):
                pass
    os.close(keyboard)
    assert init.returncode == 0
    added = world.job().device("exfat")
    assert (added.in_place, added.max_backups) == (True, 1)
    world.backup("exfat")


def test_in_place_is_set_for_a_configured_device_that_needs_it_and_no_other(world, exfat):
    world.add_device(directory=exfat)
    world.configure(max_backups=3)
    assert "a job needs room for two" in world.run("init", "--in-place", expect=1).stdout
    world.add_device()
    world.configure()
    world.run("init", "--in-place")
    assert [device.in_place for device in world.job().config.devices] == [True, False]
