"""One job that uses every dependency. .ci/run also runs this with the lowest versions that are allowed."""

import subprocess

import pytest

from tests.deploy.terminal import on_a_terminal
from tests.monitoring.receiver import QUICK, Receiver
from tests.support.trees import describe
from tests.support.world import BACKUPD


@pytest.fixture
def receiver():
    started = Receiver()
    yield started
    started.stop()


@pytest.mark.long
def test_a_daemon_logs_notifies_and_makes_backups_that_restore(world, receiver):
    metrics = world.top / "backupd.prom"
    world.set_up(
        schedule=QUICK,
        hooks={"before": "test -e tried || { touch tried; false; }"},
        monitoring={"notify": receiver.notify_url(), "metrics_file": str(metrics)},
    )
    with subprocess.Popen([BACKUPD, "run"], env=world.env, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            finished = (line for line in daemon.stdout if "backup_finished" in line)
            # The fourth finds all three devices in use, so the trained policy has to choose.
            assert all(next(finished, None) for _ in range(4))
            receiver.wait_for("backups work again")
        finally:
            daemon.terminate()
            daemon.communicate()
    assert daemon.returncode == 0
    assert receiver.headlines()[0] == "a backup failed"
    assert "backupd_health{" in metrics.read_text()

    assert b"Traceback" not in on_a_terminal(world, "verify")  # Only a terminal gets a progress bar.
    world.run("restore", "--to", target := world.new_directory())
    assert describe(world.source_in(target)) == describe(world.source)
