"""The installed daemon, on the real clock."""

import json
import os
import shutil
import signal
import socket
from collections import Counter
from datetime import datetime

import pytest

from policies.model import History, Slot
from policies.simulation import after_backup
from tests.support.trees import describe, fill_awkward, fill_plain, rewrite_keeping_size_and_time
from tests.support.waiting import processes_naming, wait_until
from tests.support.world import TRANSPORTS

pytestmark = pytest.mark.long

QUICK = {"min_interval": "1s", "max_interval": "1s"}
SLOW = {"max_interval": "1h"}


def seconds(iso_time):
    return datetime.fromisoformat(iso_time).timestamp()


def backups_in(world):
    return [run for run in world.json("history")["runs"] if run["kind"] == "backup"]


@pytest.mark.timeout(900)
@pytest.mark.first
@pytest.mark.parametrize(
    ("max_backups", "runs"), [(2, 15), pytest.param(8, 60, marks=pytest.mark.exhaustive)]
)
def test_the_backups_on_four_transports_all_restore_exactly_after_many_runs(world, max_backups, runs):
    # The hook changes the tree and copies it, with nothing of backupd's, into a folder named for the time.
    change_and_copy = """
        now=$(date +%s.%N)
        echo $now > source/dir0/file0.txt; echo $now > source/new-$now; rm -f source/dir1/old-*
        mv source/wandering* source/wandering-$now; echo $now > source/dir1/old-$now
        mkdir -p copies; cp -a source copies/$now"""
    fill_plain(world.source / "wandering")
    settings = {"policy": {"horizon": "60s", "typical_dwell": "10s"}, "schedule": QUICK}
    world.set_up(
        TRANSPORTS, fill_awkward, hooks={"before": change_and_copy}, max_backups=max_backups, **settings
    )
    for stretch in ("first", "after a restart", "after the loss of the state"):
        if "loss" in stretch:
            shutil.rmtree(world.state_dir)
        daemon = world.start_daemon()
        for count in range(1, runs // 3 + 1):
            daemon.wait_for("backup_finished", count)
        daemon.stop()
        assert daemon.events("backup_failed") == []
    backups = world.json("list")["backups"]
    assert Counter(backup["device"] for backup in backups) == dict.fromkeys(world.directories, max_backups)
    for backup in backups:
        copy = max(
            one for one in (world.top / "copies").iterdir() if float(one.name) < seconds(backup["time"])
        )
        assert world.restored(backup["device"], backup_id=backup["id"]) == describe(copy)
    world.run("verify")


@pytest.mark.parametrize("kind", TRANSPORTS)
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM], ids=["kill", "term"])
@pytest.mark.also_on("ssh")
def test_a_stop_in_mid_transfer_leaves_no_rsync_and_the_next_start_carries_on(world, kind, ending):
    world.add_device(kind)
    world.set_up(["local"], schedule=QUICK, policy="round-robin")
    expected, times = world.fill_devices(), world.backup_times()
    world.settings["devices"][0]["bandwidth_limit"] = "100kB/s"
    world.configure(hooks={"after": "echo $BACKUPD_OUTCOME > after"})
    (world.source / "large").write_bytes(os.urandom(30_000_000))
    daemon = world.start_daemon()
    wait_until(lambda: list(world.directories["d1"].rglob(".large.*")), "the transfer to begin")
    assert world.rsyncs_on("d1")
    daemon.process.send_signal(ending)
    assert daemon.process.wait() == (0 if ending == signal.SIGTERM else -ending)
    wait_until(
        lambda: not world.rsyncs_on("d1") and not processes_naming(world.servers.home, "ssh"), "rsync to end"
    )
    if ending == signal.SIGTERM:
        assert (world.top / "after").read_text() == "interrupted\n"
    world.assert_intact(expected, times)
    del world.settings["devices"][0]["bandwidth_limit"]
    world.configure()
    assert world.start_daemon().wait_for("backup_finished")[0]["device"] == "d1"
    assert backups_in(world)[2]["outcome"] == "interrupted"


def test_a_restart_after_downtime_makes_one_backup(world):
    world.set_up(schedule=SLOW, verify_interval="never")
    world.fill_devices()  # On the virtual clock, long ago.
    for catch_ups in (1, 0):
        daemon = world.start_daemon()
        wait_until(lambda daemon=daemon: daemon.events("backup_scheduled"), "the next backup to be scheduled")
        daemon.stop()
        assert len(daemon.events("backup_started")) == len(daemon.events("backup_finished")) == catch_ups
    assert len(backups_in(world)) == 4


def test_sighup_takes_a_good_config_and_refuses_a_bad_one(world):
    world.set_up(schedule=SLOW)
    daemon = world.start_daemon()
    daemon.wait_for("backup_finished")
    world.configure(schedule=QUICK)
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait_for("config_reloaded")
    daemon.wait_for("backup_finished", 2)
    world.configure(schedule={"max_interval": "often"})
    daemon.process.send_signal(signal.SIGHUP)
    assert "max_interval" in daemon.wait_for("reload_refused")[0]["error"]
    daemon.wait_for("backup_finished", len(daemon.events("backup_finished")) + 2)


def test_failures_are_retried_ever_more_slowly(world):
    world.set_up(schedule=QUICK, hooks={"before": "echo >> tries; test $(wc -l < tries) -gt 3"})
    world.start_daemon().wait_for("backup_finished")
    runs = backups_in(world)[:4]
    assert [run["outcome"] for run in runs] == ["failed", "failed", "failed", "ok"]
    for earlier, later, least_s in zip(runs, runs[1:], (1, 2, 4), strict=False):
        assert seconds(later["started"]) - seconds(earlier["ended"]) >= least_s - 0.001


def test_the_daemon_notices_a_disk_that_returns(world):
    world.set_up(["local", "local"], schedule=QUICK)
    for name, directory in world.directories.items():
        directory.rename(world.top / f"{name}-away")
    daemon = world.start_daemon()
    assert daemon.wait_for("device_changed", 2)[0]["presence"] == "absent"
    assert world.json("status")["next"]["attach"] == "d1"
    (world.top / "d2-away").rename(world.directories["d2"])
    assert daemon.wait_for("backup_finished")[0]["device"] == "d2"


def test_scheduled_verification_finds_bit_rot(world):
    world.set_up(schedule=SLOW, verify_interval="1s")
    world.run("backup")
    rewrite_keeping_size_and_time(world.stored("d1") / "dir0" / "file0.txt")
    assert "file0.txt (content differs)" in world.start_daemon().wait_for("verify_failed")[0]["error"]
    assert "damaged" in world.run("status", "--check", expect=2).stdout


def test_a_manual_backup_works_beside_the_daemon_and_a_second_daemon_is_refused(world):
    world.set_up(schedule=SLOW)
    daemon = world.start_daemon()
    daemon.wait_for("backup_finished")
    assert world.json("backup")["device"] == "d2"
    assert world.json("status")["daemon_running"]
    assert f"another daemon (process {daemon.process.pid})" in world.run("run", expect=1).stderr


def test_the_daemon_replaces_a_state_that_is_lost_while_it_runs(world):
    world.set_up(schedule={"min_interval": "2s", "max_interval": "1h"}, policy="round-robin")
    daemon = world.start_daemon()
    daemon.wait_for("backup_finished", 3)
    times = world.backup_times()
    for path in world.state_dir.glob("state.db*"):
        path.unlink()
    wait_until(lambda: len(world.job().backups()) == 3, "the state to be rebuilt")
    assert world.backup_times() == times


def test_systemd_hears_of_readiness_life_and_the_next_backup(world):
    world.set_up(schedule=SLOW)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0backupd-test-{os.getpid()}")
        listener.settimeout(60)
        world.env |= {"NOTIFY_SOCKET": f"@backupd-test-{os.getpid()}", "WATCHDOG_USEC": "1000000"}
        daemon, heard = world.start_daemon(), []
        while heard.count("WATCHDOG=1") < 3 or not any(
            it.startswith("STATUS=Next backup: d2 at") for it in heard
        ):
            heard.append(listener.recv(4096).decode())
        assert heard[0] == "READY=1"
        daemon.process.terminate()
        while listener.recv(4096) != b"STOPPING=1":
            pass
    assert daemon.process.wait() == 0


def test_the_discrepancy_objective_is_followed_across_a_restart(world):
    keep_marker = "test $BACKUPD_OUTCOME = ok && cp $BACKUPD_DEVICE/backupd.json marker-$(date +%s%N); true"
    policy = {"objective": "discrepancy"}
    world.set_up(["local"] * 4, schedule={"min_interval": "2s"}, policy=policy, hooks={"after": keep_marker})
    for count in (5, 2):
        daemon = world.start_daemon()
        daemon.wait_for("backup_finished", count)
        daemon.stop()
    markers = [json.loads(path.read_text()) for path in sorted(world.top.glob("marker-*"))]
    planner, history, now = world.job().planner, History((Slot(),) * 4), 0.0
    assert len(markers) >= 7
    for marker in markers:
        started = marker["backup"]["stamp"]["started"]
        assert planner.next_backup(history, now).due_at <= started
        decision = planner.next_backup(history, started)
        assert marker["identity"]["device"] == f"d{decision.device + 1}"
        history, now = after_backup(history, decision), started
    announced = daemon.events("backup_scheduled")[-1]
    assert seconds(announced["at"]) > markers[-2]["backup"]["stamp"]["started"] + 2
