"""A job with one device and many backups, through the installed command."""

import os
import subprocess
import time

import pytest
import yaml

from tests.support.trees import fill_plain
from tests.support.world import DAY


def make_days(world, days, **settings):
    world.clock.now = time.time() - days * DAY - 3600
    world.set_up(["local"], **{"max_backups": 30, **settings})
    ids = []
    for day in range(days):
        (world.source / "diary").write_text(f"day {day}")
        ids.append(world.backup().backup)
    return ids


@pytest.mark.long
def test_init_with_one_device_writes_a_job_that_keeps_thirty(world):
    world.env["XDG_STATE_HOME"] = str(world.top / "xdg")
    fill_plain(world.source)
    arguments = ["init", "--source", "source", "--device", "usb"]
    assert "max_backups" in world.run(*arguments, "--max-backups", "1", cwd=world.top, expect=2).stderr
    assert not world.config_path.exists()
    world.run(*arguments, cwd=world.top)
    assert yaml.safe_load(world.config_path.read_text())["max_backups"] == 30
    ids = [world.json("backup")["backup"] for _ in range(2)]
    assert [backup["id"] for backup in world.json("list")["backups"]] == ids
    assert world.run("status", "--check").stdout.startswith("BACKUPD OK - 2 backups on 1 device")


def test_init_gives_a_device_without_hard_links_one_backup(world, mounts):
    world.env["XDG_STATE_HOME"] = str(world.top / "xdg")
    mounts.new_exfat(world.top / "exfat.img", world.top / "exfat")
    devices = ["--device", "disk", "--device", "exfat/stick"]
    assert (
        "overwrite: in-place"
        in world.run("init", "--source", "source", *devices, cwd=world.top, expect=1).stdout
    )
    assert [device.max_backups for device in world.job().config.devices] == [30, 1]


@pytest.mark.long
def test_a_config_without_max_backups_is_told_what_raising_it_would_gain(world):
    world.set_up(["local", "local"])
    world.backup()
    for command in ("status", "check"):
        assert "`max_backups: 30` would cut" in world.run(command).stdout
    world.configure(max_backups=1)
    for command in ("status", "check"):
        assert "max_backups: 30" not in world.run(command).stdout


@pytest.mark.long
def test_every_reading_command_takes_an_id(world):
    ids, diary = make_days(world, 4), world.source / "diary"
    restored = world.json("restore", "--backup", ids[1], "--to", target := world.new_directory(), diary)
    assert (restored["backup"], (world.source_in(target) / "diary").read_text()) == (ids[1], "day 1")
    assert world.json("restore", "--device", "d1", "--dry-run", "--to", target / "new")["backup"] == ids[-1]
    assert world.json("ls", "--backup", ids[2].upper())["backup"] == ids[2]
    difference = world.json("diff", ids[0], "d1")
    assert (difference["old_backup"], difference["new_backup"]) == (ids[0], ids[-1])
    assert difference["changes"] == [{"path": str(diary), "change": "modified"}]
    assert [version["backup"] for version in world.json("versions", diary)["versions"]] == ids
    assert [
        backup["id"] for backup in world.json("verify", "--backup", ids[0])["devices"][0]["backups"]
    ] == ids[:1]
    found = world.run("bisect", "--test", f"grep -q 'day [01]' .{diary}").stdout
    assert f"backupd restore --backup {ids[1]} --to" in found
    assert f"backupd hold {ids[1]} " in found
    assert "`backupd list`" in world.run("restore", "--backup", "zzzzzz", "--to", target, expect=2).stderr


@pytest.mark.long
def test_list_has_the_promised_fields_oldest_first(world):
    ids = make_days(world, 3)
    world.run("hold", ids[1], "--for", "30d")
    backups = world.json("list")["backups"]
    assert [(one["id"], one["device"], one["held"], one["unique_bytes"]) for one in backups] == [
        (ids[0], "d1", False, 5),
        (ids[1], "d1", True, 5),
        (ids[2], "d1", False, 5),
    ]
    assert backups[0]["size"] == sum(
        path.stat().st_size for path in world.source.rglob("*") if path.is_file()
    )
    assert sorted(one["time"] for one in backups) == [one["time"] for one in backups]
    assert world.json("list", "--from", world.directories["d1"])["backups"] == [
        backup | {"device": str(world.directories["d1"])} for backup in backups
    ]


@pytest.mark.long
def test_forget_asks_first_and_drops_all_or_nothing(world):
    ids = make_days(world, 4)
    world.run("hold", ids[1], "--reason", "audit")
    assert "add --yes" in world.run("forget", ids[0], expect=2).stderr
    assert "is held: audit" in world.run("forget", "--yes", *ids[:2], expect=1).stderr
    for answer, code, left in (("n\n", 1, ids), ("y\n", 0, ids[1:3])):
        argv = [world.command, "forget", ids[0], ids[3]]
        done = subprocess.run(argv, env=world.env, input=answer, capture_output=True, text=True)
        assert "Drop 2 backups for good, leaving 2?" in done.stderr
        assert (done.returncode, list(world.listed("d1"))) == (code, left)
    diaries = {path.read_text() for path in world.directories["d1"].glob("*/files/**/diary")}
    assert diaries == {"day 1", "day 2"}
    assert (world.source_in(world.directories["d1"] / "latest") / "diary").read_text() == "day 2"


def test_a_backup_made_with_a_hold_outlasts_the_policy_until_the_hold_ends(world):
    make_days(world, 2, max_backups=2, policy="round-robin")
    held = world.json("backup", "--hold", "5d", "--reason", "before the upgrade")["backup"]
    assert "before the upgrade" in world.run("list").stdout
    world.clock.now = time.time()
    assert [held in world.backup().dropped for _ in range(6)] == [False] * 4 + [True, False]


def test_plan_names_the_backups_that_then_go(world):
    make_days(world, 5, max_backups=4)
    planned = world.json("plan", "-n", "1")["decisions"][0]
    assert planned == world.json("status")["next"]
    assert list(world.backup(scheduled=True).dropped) == [drop["id"] for drop in planned["drops"]] != []


@pytest.mark.long
def test_thirty_backups_fit_a_terminal_of_eighty_columns(world):
    ids = make_days(world, 31)
    world.run("hold", ids[-3], "--for", "1y", "--reason", "the state of things before the great upgrade")
    screens = {name: world.run_in_terminal(name) for name in ("list", "status", "plan", "history")}
    screens["versions"] = world.run_in_terminal("versions", world.source / "diary")
    for lines in screens.values():
        assert max(map(len, lines)) <= 80, os.linesep.join(lines)
    assert len(screens["list"]) == 32  # The heading, and a line for the hold.
    assert len(screens["status"]) <= 24
    report = world.run("report").stdout
    assert all(backup_id in report for backup_id in world.listed("d1"))
