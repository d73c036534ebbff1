"""A restic repository as a device: joining one, dropping, pruning, and what is never touched."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest

from scheduler.monitoring.status import build_status
from tests.support.repositories import (
    KEYS,
    LOGIN,
    PASSWORD,
    locks_in,
    restic,
    snapshots,
    start_stuck_restic,
)
from tests.support.steps import back_up_files, once_at, stop_at
from tests.support.trees import describe, fill_plain
from tests.support.waiting import wait_until
from tests.support.world import DAY


def add_foreign_snapshot(world):
    (foreign := world.top / "foreign").write_text("someone else's")
    restic(world.directories["d1"], "backup", "--tag=backupd-files", foreign)
    return next(one["id"] for one in snapshots(world.directories["d1"]) if str(foreign) in one["paths"])


def stored_bytes(world):
    return sum(path.stat().st_size for path in world.directories["d1"].glob("data/*/*"))


def listed_names(world):
    return {backup["tree"] for backup in world.listed("d1").values()}


@pytest.mark.parametrize("kind", ["restic-local", pytest.param("restic-s3", marks=pytest.mark.long)])
def test_init_creates_a_repository_and_warns_of_the_password(world, kind):
    world.add_device(kind, is_created=False)
    fill_plain(world.source)
    world.configure(max_backups=2)
    assert "A lost password is a lost backup" in " ".join(world.run("init").stderr.split())
    assert world.marker("d1")["identity"]["device"] == "d1"


def test_displaced_backups_go_and_foreign_snapshots_stay(world):
    world.add_device("restic-local")
    foreign = add_foreign_snapshot(world)
    world.set_up([], max_backups=2)
    back_up_files(world, 10, 20, 30)
    directory = world.directories["d1"]
    assert len(listed_names(world)) == 2
    assert (
        snapshots(directory, "files").keys() == listed_names(world) == snapshots(directory, "record").keys()
    )
    assert foreign in [one["id"] for one in snapshots(directory)]
    restic(directory, "restore", "latest", "--target", target := world.new_directory())
    assert describe(world.source_in(target)) == describe(world.source)
    assert "into the device" in world.run("restore", "--to", directory / "data", expect=2).stderr


@pytest.mark.long
def test_the_snapshot_of_a_failed_run_is_never_a_backup_and_is_removed(world):
    world.set_up(["restic-local"], max_backups=3)
    stop_at(world, "committing")
    assert len(snapshots(world.directories["d1"], "files")) == 1
    shutil.rmtree(world.state_dir)
    world.run("recover")
    assert world.backups_found() == []
    world.backup("d1")
    assert snapshots(world.directories["d1"], "files").keys() == listed_names(world)


@pytest.mark.long
def test_pruning_has_its_own_interval(world):
    world.add_device("restic-local", prune_interval="4d")
    world.set_up([], max_backups=2)
    back_up_files(world, *[500_000] * 4)
    assert stored_bytes(world) > 2_000_000
    back_up_files(world, 500_000)
    assert stored_bytes(world) < 1_200_000


@pytest.mark.long
def test_room_is_made_under_max_size(world):
    world.add_device("restic-local", max_size="3.7MB")
    world.set_up([], max_backups=30)
    back_up_files(world, *[1_000_000] * 4)
    assert len(world.listed("d1")) == 3
    assert stored_bytes(world) < 3_700_000
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_a_server_that_refuses_drops_fails_no_backup_and_status_says_what_is_left(world):
    world.set_up(["restic-append-only"], max_backups=2)
    ids = back_up_files(world, 10, 20, 30)
    assert build_status(world.job()).problems == []  # Its owner means it to refuse.
    assert len(world.listed("d1")) == 2
    assert ids[-1] in world.listed("d1")
    every = snapshots(directory := world.directories["d1"])
    left = [one["id"] for one in every if not any(name in str(one["tags"]) for name in listed_names(world))]
    world.shift_clock(world.clock.now - time.time())
    (device,) = world.json("status")["devices"]
    assert sorted(device["left_to_prune"]) == sorted(left)
    assert f"{len(left)} old snapshots" in " ".join(world.run("status").stdout.split())
    restic(directory, "forget", *left)
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_a_server_that_refuses_drops_loses_no_backup_for_the_sake_of_room(world):
    world.add_device("restic-append-only", max_size="2.7MB")
    world.set_up([], max_backups=30)
    ids = back_up_files(world, *[1_000_000] * 3, make_room=True)
    assert list(world.listed("d1")) == ids
    assert "no room could be made" in world.job().state.runs(1)[0].warnings[0]


@pytest.mark.long
def test_a_disk_that_others_have_filled_can_still_drop_a_backup(world, mounts):
    disk = mounts.tmpfs(world.top / "disk")
    world.add_device("restic-local", directory=disk / "repository")
    world.set_up([], max_backups=3)
    first, second = back_up_files(world, 10, 20)
    subprocess.run(["dd", "if=/dev/zero", f"of={disk}/filler", "bs=4k"], capture_output=True)
    world.run("forget", "--yes", first)
    assert list(world.listed("d1")) == [second]


@pytest.mark.long
def test_root_refuses_variables_that_others_can_write_and_s3_needs_its_keys(world, needs_root):
    world.set_up(["restic-s3"], max_backups=2)
    (env_file := world.top / "restic-s3.env").chmod(0o666)
    assert str(env_file) in world.run("check", expect=1).stdout
    env_file.chmod(0o600)
    world.put_on_path("restic", "exit 1")  # Should the check fail, no restic may go looking for keys.
    world.env = {name: value for name, value in world.env.items() if not name.startswith("AWS_")}
    env_file.write_text("AWS_ACESS_KEY_ID=mistyped\n")
    assert "needs AWS_ACCESS_KEY_ID" in world.run("check", expect=1).stdout


@pytest.mark.long
def test_the_stale_lock_of_another_restic_is_left_alone_and_warned_of_if_it_lasts(world):
    world.set_up(["restic-local"], max_backups=2)
    back_up_files(world, 10, 20)
    with start_stuck_restic(directory := world.directories["d1"]) as other:
        other.kill()
    (lock,) = locks_in(directory)
    back_up_files(world, 30)
    assert lock.exists()
    assert "locked" in world.job().state.device_use.get("d1").backlog
    assert build_status(world.job()).problems == []
    back_up_files(world, 35)
    (problem,) = build_status(world.job()).problems
    assert (problem.severity, problem.device) == ("warning", "d1")
    assert "by the last 2 runs" in problem.message
    assert "restic unlock" in problem.message
    restic(directory, "unlock")
    back_up_files(world, 40)
    assert snapshots(directory, "files").keys() == listed_names(world)
    assert world.job().state.device_use.get("d1").backlog == ""
    assert build_status(world.job()).problems == []


@pytest.mark.long
def test_our_own_stale_lock_is_cleared(world):
    world.add_device("restic-local", bandwidth_limit="100KB/s")
    world.set_up([], max_backups=2)
    directory = world.directories["d1"]
    (world.source / "slow").write_bytes(os.urandom(3_000_000))
    with subprocess.Popen([world.command, "backup"], env=world.env) as backup:
        wait_until(lambda: locks_in(directory), "the lock")
        backup.kill()
    pids = list(filter(None, map(Path.read_text, world.state_dir.glob("restic/*/processes/*"))))
    wait_until(lambda: not any(os.path.exists(f"/proc/{pid}") for pid in pids), "restic to die")
    assert locks_in(directory)
    (world.source / "slow").unlink()
    world.backup("d1")
    assert not locks_in(directory)


@pytest.mark.long
@pytest.mark.parametrize("step", ["copying", "committing"])
def test_an_overtaken_writer_fails_before_its_commit(world, step):
    world.set_up(["restic-sftp"], max_backups=3)
    world.backup("d1")
    shutil.copytree(world.state_dir, other := world.top / "other-state")

    def overtake():
        world.configure(state_dir=str(other))
        world.backup("d1")
        time.sleep(2)  # A remote repository that was listed more recently is not listed again.

    run = world.attempt("d1", report=once_at(step, overtake))
    assert "changed during the backup" in run.error
    assert len(world.listed("d1")) == 2
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_backups_survive_being_tagged_and_the_loss_of_their_record(world):
    world.set_up(["restic-local"], max_backups=3)
    ids = back_up_files(world, 10, 20)
    restic(directory := world.directories["d1"], "tag", "--add=mine")
    restic(directory, "forget", snapshots(directory, "record")[world.listed("d1")[ids[1]]["tree"]]["id"])
    assert "older than its newest backup" in (run := world.attempt("d1")).error
    world.run("recover")
    shutil.rmtree(world.state_dir)
    assert list(world.listed("d1")) == ids, run
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_a_snapshot_that_someone_has_forgotten_is_flagged(world):
    world.set_up(["restic-local"], max_backups=3)
    first, _ = back_up_files(world, 10, 20)
    directory = world.directories["d1"]
    restic(directory, "forget", snapshots(directory, "files")[world.listed("d1")[first]["tree"]]["id"])
    assert f"the files of the backup {first} were gone" in world.backup("d1").warnings


@pytest.mark.parametrize("kind", ["restic-s3", "restic-append-only"])
def test_secrets_are_in_no_argument_output_or_file(world, kind):
    log = world.top / "arguments"
    world.put_on_path("restic", f'echo "$@" >> {log}; exec {shutil.which("restic")} "$@"')
    world.add_device(kind)
    fill_plain(world.source)
    world.configure(max_backups=2)
    outputs = [world.run(command) for command in ("init", "backup", "check")]
    (world.directories["d1"] / "config").rename(world.top / "config")
    outputs += [world.run("backup", expect=1), world.run("report", "--output", world.top / "report.html")]
    texts = [log.read_bytes(), (world.top / "report.html").read_bytes()]
    texts += [(done.stdout + done.stderr).encode() for done in outputs]
    texts += [path.read_bytes() for path in world.state_dir.rglob("*") if path.is_file()]
    secrets = [PASSWORD, KEYS["AWS_SECRET_ACCESS_KEY"], LOGIN["RESTIC_REST_PASSWORD"], "rest%2Fpass"]
    assert b"snapshots" in texts[0]
    assert [secret for secret in secrets if any(secret.encode() in text for text in texts)] == []


@pytest.mark.long
def test_check_names_a_wrong_password_and_a_missing_or_old_restic(world):
    world.set_up(["restic-local"], max_backups=2)
    (password_file := world.top / "restic-password").write_text("another")
    assert "wrong password" in json.dumps(world.json("check", expect=1))
    place = str(world.directories["d1"])
    refused = world.run("list", "--from", place, "--password-file", password_file, expect=1)
    assert f"error: cannot read {place}: wrong password" in refused.stderr
    password_file.unlink()
    assert "cannot read the password_file" in json.dumps(world.json("check", expect=1))
    password_file.write_text(PASSWORD)
    world.put_on_path("restic", 'case "$*" in *version) echo restic 0.12.1;; *) exit 1;; esac')
    assert "restic 0.12.1 is too old" in json.dumps(world.json("check", expect=1))
    (world.top / "bin" / "restic").unlink()
    (world.top / "bin" / "rsync").symlink_to(shutil.which("rsync"))
    world.env["PATH"] = str(world.top / "bin")
    assert "restic is not installed" in json.dumps(world.json("check", expect=1))


def test_a_restic_that_hangs_is_given_up(world):
    world.set_up(["restic-local"], max_backups=2, stall_timeout="3s")
    world.put_on_path(
        "restic", f'case "$*" in *" backup "*) exec sleep 600;; esac; exec {shutil.which("restic")} "$@"'
    )
    assert "no progress" in world.run("backup", expect=1).stderr


@pytest.mark.long
@pytest.mark.timeout(900)
def test_forty_days_beside_a_disk_and_then_the_loss_of_the_machine(world):
    world.add_device()
    world.add_device("restic-s3")
    (foreign := world.top / "foreign").write_text("someone else's")
    restic(repository := world.directories["d2"], "backup", foreign)
    world.set_up([], max_backups=4, schedule={"min_interval": "24h"})
    copies = {}
    for day in range(40):
        (world.source / f"dir{day % 3}" / f"day{day % 7}.txt").write_text(f"Written on day {day}.\n")
        copies[world.backup(after_s=DAY).backup] = describe(world.source)
    shutil.rmtree(world.state_dir)
    shutil.rmtree(world.source)
    world.config_path.unlink()
    cloud = world.settings["devices"][1]
    places = {
        "d1": ["--from", world.directories["d1"]],
        "d2": [
            "--from",
            cloud["restic"],
            "--password-file",
            cloud["password_file"],
            "--env-file",
            cloud["env_file"],
        ],
    }
    for name, place in places.items():
        ids = [backup["id"] for backup in world.json("list", *place)["backups"]]
        assert ids == list(world.listed(name))
        assert len(ids) == 4
        for backup_id in ids:
            world.run("restore", *place, "--backup", backup_id, "--to", target := world.new_directory())
            assert describe(world.source_in(target)) == copies[backup_id]
    restic(repository, "check", "--read-data")
    assert [str(foreign)] in [one["paths"] for one in snapshots(repository)]
