"""Each call of restic derives its key anew, so a run makes few, and starts them ahead of their work."""

import os
import shutil
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from scheduler.stores.restic.early import EarlyCall, EarlyUpload
from scheduler.stores.restic.runner import Restic
from scheduler.system.watchdog import StallWatchdog
from tests.support.repositories import restic, snapshots
from tests.support.steps import back_up_files, stop_at


def test_a_usual_run_onto_a_local_repository_opens_it_three_times(world, monkeypatch):
    world.set_up(["restic-local"], max_backups=2)
    back_up_files(world, 10, 20)
    log = world.top / "calls"
    world.put_on_path("restic", f'echo "$2" >> {log}; exec {shutil.which("restic")} "$@"')
    monkeypatch.setenv("PATH", world.env["PATH"])
    back_up_files(world, 30)  # This restic is new to it, so it is asked for the list once more.
    assert log.read_text().split() == ["snapshots", "version", "backup", "backup", "forget"]
    log.unlink()
    back_up_files(world, 40)
    assert log.read_text().split() == ["version", "backup", "backup", "forget"]
    assert len(snapshots(world.directories["d1"])) == 4


@pytest.mark.long
def test_a_server_that_allows_one_connection_takes_backups(world):
    lock, server = world.top / "one-client", "/usr/lib/openssh/sftp-server"
    if not os.path.exists(server):
        pytest.skip("needs OpenSSH's sftp-server")
    directory, options = world.top / "repository", [f"sftp.command=flock -w 3 {lock} {server}"]
    world.add_device("restic-local", directory, restic=f"sftp:127.0.0.1:{directory}", restic_options=options)
    world.set_up([], max_backups=2)
    back_up_files(world, 10, 20, 30)
    assert len(snapshots(directory)) == 4


@pytest.mark.parametrize("part", ["config", "keys/*", "snapshots/*"])
def test_a_list_that_is_known_hides_no_damage(world, part):
    world.set_up(["restic-local"], max_backups=2)
    assert world.backups_found() == []
    (path,) = world.directories["d1"].glob(part)
    path.chmod(0o600)
    path.write_bytes(bytes(path.stat().st_size))
    shutil.rmtree(next(world.state_dir.glob("restic/*/cache")))
    assert "no device can take a backup" in world.attempt().error


@pytest.mark.long
@pytest.mark.parametrize("step", ["copying", "committing"])
def test_a_run_that_fails_leaves_no_restic_waiting_and_no_lock(world, step):
    world.set_up(["restic-local"], max_backups=2).backup("d1")
    before = snapshots(world.directories["d1"], "record")
    stop_at(world, step)
    assert snapshots(world.directories["d1"], "record") == before
    restic(world.directories["d1"], "check")  # Any lock would make it fail.


@pytest.mark.long
def test_restic_does_not_take_our_death_for_the_end_of_a_record(world):
    world.set_up(["restic-local"], max_backups=2)
    runner = Restic(world.job().device("d1"), str(world.top / "home"), StallWatchdog(60))

    def die_while_feeding(kind):
        parts = [os.urandom(2_000_000)]  # It is more than a buffer takes, so restic must have begun to read.
        with ExitStack() as descriptors:
            call = kind(runner, ["backup", "--stdin", f"--tag={kind.__name__}"], descriptors)
            with pytest.raises(IndexError):
                call.feed(SimpleNamespace(read=lambda _: parts.pop()))
        return call

    upload = die_while_feeding(EarlyUpload)
    assert die_while_feeding(EarlyCall).result().exit_code == 0  # This shows what a pipe would do.
    upload.call_off()
    tags = [tag for snapshot in snapshots(world.directories["d1"]) for tag in snapshot["tags"]]
    assert [tag for tag in tags if tag.startswith("Early")] == ["EarlyCall"]


def test_only_a_backup_with_a_parent_collects_less_garbage_and_the_users_setting_stands(world, monkeypatch):
    world.set_up(["restic-local"], max_backups=5)
    log = world.top / "calls"
    world.put_on_path("restic", f'echo "$2$GOGC" >> {log}; exec {shutil.which("restic")} "$@"')
    monkeypatch.setenv("PATH", world.env["PATH"])
    monkeypatch.delenv("GOGC", raising=False)
    back_up_files(world, 10, 20)
    assert [call for call in log.read_text().split() if call.endswith("400")] == ["backup400"]
    log.unlink()
    monkeypatch.setenv("GOGC", "50")
    back_up_files(world, 30)
    assert all(call.endswith("50") for call in log.read_text().split())
