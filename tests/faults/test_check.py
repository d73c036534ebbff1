"""`check` says how things are now, and not how the last trial run found them."""

import pytest

from scheduler.monitoring.checkup import check_job
from tests.support.servers import running_servers


@pytest.fixture
def servers():
    """These tests change the far end, so each has its own."""
    with running_servers() as started:
        yield started


def told(world, result):
    return " ".join(
        f"{found.message} {found.hint}" for found in check_job(world.job()) if found.result == result
    )


@pytest.mark.long
def test_a_far_end_is_tried_again_unless_a_backup_is_running(world, servers):
    world.set_up(["ssh"], max_backups=2)
    servers.wrap_rsync('exec $rsync --protocol=30 "$@"')
    with world.job().writing():
        assert "was not tried" in told(world, "warning")
    assert "too old" in told(world, "failed")
    servers.install()
    assert told(world, "failed") == ""


def test_a_module_that_has_turned_read_only_fails(world, servers):
    world.set_up(["daemon"], max_backups=2)
    servers.install(module_settings="read only = yes")
    assert "read only" in told(world, "failed")


def test_a_source_that_refuses_checksums_fails_until_they_are_given_up(world, servers):
    servers.install(module_settings="refuse options = checksum")
    world.move_source_behind("daemon")
    world.set_up(["local"], max_backups=2)
    assert "set `checksum: false`" in told(world, "failed")
    world.settings["sources"][0]["checksum"] = False
    world.configure()
    assert told(world, "failed") == ""
