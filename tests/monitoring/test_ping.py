import base64

import pytest

from tests.monitoring.receiver import HANG, QUICK, SECRET
from tests.support.servers import free_port
from tests.support.waiting import wait_until


@pytest.mark.long
def test_a_command_pings_its_start_and_its_end(world, receiver):
    world.set_up(monitoring={"ping_url": receiver.ping_url})
    world.run("backup")
    world.run("verify")
    world.run("backup", "--device", "mistyped", expect=2)
    assert receiver.pings() == ["/start", "success"]

    world.configure(hooks={"before": "echo no dump; exit 3"})
    world.run("backup", expect=1)
    assert receiver.pings()[2:] == ["/fail"]
    assert receiver.posts[-1].body == "the before hook exited with 3: no dump"


def test_a_job_that_cannot_even_begin_pings_a_failure(world, receiver):
    world.add_device()
    world.add_device()
    world.configure(monitoring={"ping_url": receiver.ping_url})
    world.run("backup", expect=1)
    assert [(post.path[-5:], post.body) for post in receiver.posts] == [
        ("/fail", "no device of this job was found")
    ]


def test_the_query_and_the_login_survive(world, receiver):
    world.set_up(monitoring={"ping_url": f"http://me:p%40ss@{receiver.address}/ping/née/?create=1"})
    world.run("backup")
    assert [post.path for post in receiver.posts] == [
        "/ping/n%C3%A9e/start?create=1",
        "/ping/n%C3%A9e/?create=1",
    ]
    assert receiver.posts[0].authorization == "Basic " + base64.b64encode(b"me:p@ss").decode()


@pytest.mark.long
def test_a_failed_ping_is_a_warning_without_the_url(world, receiver):
    receiver.answers["ping"] = 503
    world.set_up(monitoring={"ping_url": receiver.ping_url})
    assert world.run("backup").stderr == "warning: cannot ping ping_url: the server answered 503\n"
    assert receiver.pings() == ["/start", "success", "success", "success"]

    world.configure(monitoring={"ping_url": f"http://127.0.0.1:{free_port()}/{SECRET}"})
    assert world.run("backup").stderr == "warning: cannot ping ping_url: Connection refused\n"

    world.configure(monitoring={"ping_url": f"http://127.0.0.1:{SECRET}/"})
    assert world.run("backup").stderr == "warning: cannot ping ping_url: InvalidURL\n"


@pytest.mark.parametrize(
    ("answer", "reply", "cause"),
    [
        (200, b"OK (not found)", "the service does not know this check; check the URL"),
        (200, b"OK (rate limited)", "the service ignored it, as it gets too many"),
        (200, f'{{"ok":false,"msg":"{SECRET}?"}}'.encode(), "the service ignored it; check the URL"),
        (302, b"", "the server redirected it to a web page, perhaps to log in; check the URL"),
    ],
)
def test_a_ping_that_was_answered_but_not_counted_is_a_warning(world, receiver, answer, reply, cause):
    receiver.answers["ping"] = answer
    receiver.reply = reply
    world.set_up(monitoring={"ping_url": receiver.ping_url})
    assert world.run("backup").stderr == f"warning: cannot ping ping_url: {cause}\n"


@pytest.mark.long
def test_the_daemon_pings_each_backup_once(world, receiver):
    daemon = world.set_up(schedule=QUICK, monitoring={"ping_url": receiver.ping_url}).start_daemon()
    wait_until(lambda: len(receiver.pings()) >= 4, "two backups")
    daemon.stop()
    assert receiver.pings()[:4] == ["/start", "success"] * 2
    assert receiver.pings().count("success") == len(daemon.events("backup_finished"))


@pytest.mark.long
def test_backups_go_on_while_the_switch_hangs(world, receiver):
    receiver.answers["ping"] = HANG
    daemon = world.set_up(schedule=QUICK, monitoring={"ping_url": receiver.ping_url}).start_daemon()
    daemon.wait_for("backup_finished", 3)
    assert daemon.wait_for("monitoring_failed")[0]["error"] == "cannot ping ping_url: no answer"
    assert SECRET not in daemon.log_path.read_text()


@pytest.mark.long
def test_a_ping_that_is_refused_reaches_status_until_one_counts(world, receiver):
    receiver.answers["ping"] = 404
    world.set_up(["local"], max_backups=3, monitoring={"ping_url": receiver.ping_url})
    world.run("backup")
    assert "the server answered 404" in world.run("status", "--check", expect=1).stdout
    receiver.answers.clear()
    world.run("backup")
    world.run("status", "--check")
