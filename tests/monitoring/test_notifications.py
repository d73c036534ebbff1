import json
import os
import signal
import socket
import time

import pytest

from scheduler.monitoring.monitor import monitored
from tests.monitoring.receiver import HANG, QUICK, SECRET
from tests.support.trees import rewrite_keeping_size_and_time
from tests.support.waiting import processes_naming, wait_until
from tests.support.world import DAY

FAILED, WORKS = "a backup failed", "backups work again"


def report(world):
    """What a command does when it ends, on the virtual clock. Returns its warnings."""
    warnings = []
    with monitored(world.job(), warnings.append):
        pass
    return warnings


def break_backups(world):
    (world.top / "broken").touch()
    return {"before": "test ! -e broken"}


@pytest.mark.long
def test_a_failure_is_told_once_and_so_is_its_end(world, receiver):
    world.set_up(hooks=break_backups(world), monitoring={"notify": receiver.notify_url()})
    for _ in range(3):
        world.run("backup", expect=1)
    (world.top / "broken").unlink()
    for _ in range(2):
        world.run("backup")
    assert receiver.headlines() == [FAILED, WORKS]
    assert [message["type"] for message in receiver.messages()] == ["failure", "success"]
    assert "the before hook exited with 1" in receiver.messages()[0]["message"]


@pytest.mark.long
def test_staleness(world, receiver):
    world.set_up(monitoring={"notify": receiver.notify_url()}).backup()
    world.clock.now += 1.4 * DAY
    assert (report(world), receiver.headlines()) == ([], [])
    for _ in range(2):
        world.clock.now += DAY
        report(world)
    world.backup()
    report(world)
    assert receiver.headlines() == ["the newest backup is overdue", "the newest backup is fresh again"]


@pytest.mark.long
def test_suspicion_keeps_a_file_name_as_text(world, receiver):
    canary = world.source / "canary <b>:smile:\\n"
    canary.write_text("never touched")
    world.set_up(guard={"canaries": [str(canary)]}, monitoring={"notify": receiver.notify_url()})
    world.run("backup")
    canary.write_text("touched")
    world.run("backup", expect=1)
    world.run("resume")
    world.run("backup")
    assert receiver.headlines() == ["the guard has stopped all backups", "backups were resumed"]
    assert canary.name in receiver.messages()[0]["message"]


@pytest.mark.long
def test_damage_found_by_verify(world, receiver):
    world.clock.now = time.time()
    world.set_up(monitoring={"notify": receiver.notify_url()}).backup("d1", after_s=0)
    rewrite_keeping_size_and_time(world.stored("d1") / "dir0" / "file0.txt")
    world.run("verify", expect=1)
    world.run("backup", "--device", "d1")
    assert receiver.headlines() == ["the backup on d1 is damaged", "the damage on d1 is gone"]


@pytest.mark.long
def test_a_disk_to_attach(world, receiver):
    world.set_up(policy="round-robin", monitoring={"notify": receiver.notify_url()}).fill_devices()
    os.rename(world.directories["d1"], world.top / "drawer")
    world.backup("d3", after_s=60)
    report(world)
    os.rename(world.top / "drawer", world.directories["d1"])
    world.backup()
    report(world)
    assert receiver.headlines() == ["attach d1", "no longer waiting for d1"]


@pytest.mark.long
def test_what_one_service_missed_reaches_it_later_and_no_other_hears_it_twice(world, receiver):
    receiver.answers["mail"] = 500
    urls = [receiver.notify_url("chat"), receiver.notify_url("mail"), f"nonsense://{SECRET}"]
    world.set_up(hooks=break_backups(world), monitoring={"notify": urls}).attempt()
    assert report(world) == [
        "cannot notify: notify[1] did not take a message, which is kept for later; "
        "notify[2] is not a URL that Apprise can use"
    ]
    (world.top / "broken").unlink()
    world.backup()
    report(world)
    assert receiver.headlines("mail") == []

    del receiver.answers["mail"]
    report(world)
    assert receiver.headlines("chat") == receiver.headlines("mail") == [FAILED, WORKS]
    assert not [
        path for path in world.state_dir.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()
    ]


@pytest.mark.parametrize(
    ("refuses", "expected"),
    [(lambda body: len(body) > 700, "verbose verbose"), (lambda body: "verbose" in body, "backupd status")],
    ids=["for its length", "for its words"],
)
def test_a_message_that_is_refused_arrives_shorter(world, receiver, refuses, expected):
    receiver.refuses = refuses
    hooks = {"before": f"echo {'verbose ' * 150}; exit 1"}
    world.set_up(hooks=hooks, monitoring={"notify": receiver.notify_url()}).attempt()
    assert report(world) == []
    assert receiver.posts[0].answer == 400
    assert receiver.headlines() == [FAILED]
    assert expected in receiver.messages()[0]["message"]


def fail_and_recover(world, receiver):
    """Returns the warnings of the last report, at which both messages wait."""
    world.set_up(hooks=break_backups(world), monitoring={"notify": receiver.notify_url()}).attempt()
    assert report(world) == ["cannot notify: notify[0] did not take a message, which is kept for later"]
    (world.top / "broken").unlink()
    world.backup()
    return report(world)


@pytest.mark.long
def test_a_message_that_is_never_taken_does_not_block_the_next(world, receiver):
    receiver.refuses = lambda body: f": {FAILED}" in body
    assert fail_and_recover(world, receiver) == [
        "cannot notify: notify[0] takes other messages, "
        f'but not "backupd on {socket.gethostname()}: {FAILED}", which is given up'
    ]
    assert (report(world), receiver.headlines()) == ([], [WORKS])


@pytest.mark.long
def test_nothing_is_given_up_when_a_service_comes_back_between_two_messages(world, receiver):
    receiver.refuses = lambda body: WORKS not in body and not receiver.messages()
    assert fail_and_recover(world, receiver) == []
    assert receiver.headlines() == [WORKS, FAILED]


def test_a_message_is_cut_to_the_limit_that_apprise_knows(world, receiver):
    hooks = {"before": f"echo {'verbose ' * 150}; exit 1"}
    world.set_up(hooks=hooks, monitoring={"notify": f"misskey://{SECRET}@{receiver.address}"}).attempt()
    assert report(world) == []
    (post,) = receiver.posts
    assert len(json.loads(post.body)["text"]) == 512


@pytest.mark.long
def test_the_daemon_retries_and_does_not_repeat_itself_after_a_restart(world, receiver):
    receiver.answers["chat"] = 500
    world.set_up(schedule=QUICK, hooks=break_backups(world), monitoring={"notify": receiver.notify_url()})
    daemon = world.start_daemon()
    daemon.wait_for("monitoring_failed")
    del receiver.answers["chat"]
    receiver.wait_for(FAILED)
    daemon.stop()
    (world.top / "broken").unlink()
    world.start_daemon()
    receiver.wait_for(WORKS)
    assert receiver.headlines() == [FAILED, WORKS]


@pytest.mark.long
def test_a_worker_that_is_killed_counts_as_a_failure(world, receiver):
    hooks = {"before": "test -e killed || { touch killed; kill -9 $PPID; }"}
    monitoring = {"notify": receiver.notify_url(), "ping_url": receiver.ping_url}
    world.set_up(schedule=QUICK, hooks=hooks, monitoring=monitoring).start_daemon()
    receiver.wait_for(WORKS)
    assert receiver.headlines() == [FAILED, WORKS]
    assert "process died" in receiver.messages()[0]["message"]
    assert receiver.pings()[:2] == ["/fail", "/start"]


@pytest.mark.long
def test_a_service_that_hangs_holds_up_nothing_and_its_secret_stays_hidden(world, receiver):
    receiver.answers["slow"] = HANG
    urls = [receiver.notify_url("slow") + "?rto=600", receiver.notify_url("chat")]
    world.set_up(schedule=QUICK, hooks=break_backups(world), monitoring={"notify": urls})
    daemon = world.start_daemon()
    receiver.wait_for(FAILED)
    wait_until(lambda: receiver.posts_to("slow"), "the service to be called")
    assert processes_naming("scheduler.monitoring.notify_process", program="")
    assert not processes_naming(SECRET, program="")

    (world.top / "broken").unlink()
    daemon.wait_for("backup_finished", 2)
    daemon.stop()
    assert [event["error"] for event in daemon.events("monitoring_failed")] == ["gave up waiting to notify"]


@pytest.mark.long
def test_a_reload_adds_a_receiver_who_hears_what_is_wrong_already(world, receiver):
    daemon = world.set_up(hooks=break_backups(world)).start_daemon()
    daemon.wait_for("backup_failed")
    world.configure(monitoring={"notify": receiver.notify_url()})
    daemon.process.send_signal(signal.SIGHUP)
    receiver.wait_for(FAILED)
    assert receiver.headlines() == [FAILED]


@pytest.mark.long
def test_the_daemon_names_a_bad_url_before_it_is_needed(world):
    daemon = world.set_up(monitoring={"notify": f"nonsense://{SECRET}"}).start_daemon()
    (event,) = daemon.wait_for("monitoring_failed")
    assert event["error"] == "cannot notify: notify[0] is not a URL that Apprise can use"
