import re
import signal
import socket
import subprocess
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from scheduler.monitoring.metrics import render_metrics
from scheduler.monitoring.status import build_status
from tests.deploy.tools import require
from tests.monitoring.receiver import SECRET
from tests.support.servers import free_port, is_listening
from tests.support.waiting import wait_until
from tests.support.world import DAY


def parse(text):
    """By name without the prefix, and by device or kind."""
    return {
        (it.name.removeprefix("backupd_"), it.labels.get("device") or it.labels.get("kind")): it.value
        for family in text_string_to_metric_families(text)
        for it in family.samples
    }


def scrape(port):
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as answer:
        return parse(answer.read().decode())


def test_the_figures(world):
    world.set_up().backup("d1")
    world.backup("d2")
    world.configure(hooks={"before": "false"})
    world.attempt(after_s=2 * DAY)
    status = build_status(world.job())
    found = parse(render_metrics(status).decode())
    assert [found.get(("backup_age_seconds", it)) for it in ("d1", "d2", "d3")] == [3 * DAY, 2 * DAY, None]
    assert found["backup_timestamp_seconds", "d2"] == world.backup_times()["d2"]
    assert found["stale_timestamp_seconds", None] == world.backup_times()["d2"] + 1.5 * DAY
    assert found["expected_loss_seconds", None] == pytest.approx(status.expected_loss_s)
    assert found["device_free_bytes", "d1"] > 0
    assert [found[it, None] for it in ("health", "consecutive_failures", "guard_stopped")] == [2, 1, 0]
    assert [found["problems", it] for it in ("stale", "failure", "damage")] == [1, 1, 0]


def test_promtool_accepts_them_whatever_a_device_is_called(world):
    world.add_device(name='a "b" \\ {c}')
    world.set_up(["local"]).backup()
    text = render_metrics(build_status(world.job()))
    checked = subprocess.run([require("promtool"), "check", "metrics"], input=text, capture_output=True)
    assert (checked.returncode, checked.stderr) == (0, b"")
    assert parse(text.decode())["device_present", 'a "b" \\ {c}'] == 1


def test_a_command_replaces_the_file_whole(world, receiver):
    (directory := world.top / "exporter").mkdir()
    path = directory / "backupd.prom"
    path.write_text("old")
    world.set_up(monitoring={"metrics_file": str(path), "ping_url": receiver.ping_url})
    with open(path) as reader:
        world.run("backup", umask=0o077)
        assert reader.read() == "old"
    assert parse(path.read_text())["backup_timestamp_seconds", "d1"] == world.backup_times()["d1"]
    assert path.stat().st_mode & 0o777 == 0o644
    assert list(directory.iterdir()) == [path]
    assert SECRET not in path.read_text()


def test_a_file_that_cannot_be_written_is_a_warning(world):
    path = world.top / "missing" / "backupd.prom"
    done = world.set_up(monitoring={"metrics_file": str(path)}).run("backup")
    assert done.stderr == f"warning: cannot write {path}: No such file or directory\n"


@pytest.mark.long
def test_a_reload_moves_the_port_and_adds_the_file(world):
    first, path = free_port(), world.top / "backupd.prom"
    daemon = world.set_up(monitoring={"metrics_port": first}).start_daemon()
    daemon.wait_for("backup_finished")
    wait_until(lambda: ("backup_timestamp_seconds", "d1") in scrape(first), "the backup to show")
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.2", first)) != 0

    second = free_port()
    world.configure(monitoring={"metrics_port": second, "metrics_file": str(path)})
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: path.exists() and is_listening(second), "the new settings")
    assert scrape(second)["health", None] == parse(path.read_text())["health", None] == 0
    assert not is_listening(first)


@pytest.mark.long
def test_a_port_that_is_taken_stops_no_backup_and_is_tried_again(world):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        world.set_up(schedule={"min_interval": "1s", "max_interval": "1m"}, monitoring={"metrics_port": port})
        daemon = world.start_daemon()
        daemon.wait_for("backup_finished")
    wait_until(lambda: is_listening(port), "the port")
    assert scrape(port)["guard_stopped", None] == 0
    assert [it["error"] for it in daemon.events("monitoring_failed")] == [
        f"cannot serve metrics at 127.0.0.1:{port}: Address already in use"
    ]


def test_without_monitoring_none_of_it_is_loaded(world):
    world.set_up().env["PYTHONVERBOSE"] = "1"
    loaded = world.run("backup").stderr
    assert "import 'scheduler.monitoring.monitor'" in loaded
    assert not [it for it in ("apprise", "prometheus_client", "urllib.request") if f"import '{it}'" in loaded]


@pytest.mark.long
def test_with_everything_switched_on_the_daemon_stays_small(world, receiver):
    port, urls = free_port(), {"ping_url": receiver.ping_url, "notify": receiver.notify_url()}
    monitoring = {"metrics_port": port, "metrics_file": "backupd.prom", **urls}
    daemon = world.set_up(hooks={"before": "false"}, monitoring=monitoring).start_daemon()
    receiver.wait_for("a backup failed")
    assert scrape(port)["consecutive_failures", None] == 1
    peak_kib = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())[1]
    assert int(peak_kib) * 1024 < 80e6
