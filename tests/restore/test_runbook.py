"""The runbook's commands, as printed, on a machine that has nothing but the disk."""

import shutil
import subprocess
import time

import pytest

from tests.support.manual import run_block, shell_blocks
from tests.support.trees import describe
from tests.support.world import DAY


@pytest.mark.long
def test_the_runbook_leads_from_a_read_only_disk_to_a_clean_machine_and_a_working_job(world, mounts):
    etc, documents = world.source / "etc", world.source / "Documents"
    for directory in (etc / "cron.d", documents):
        directory.mkdir(parents=True)
    (etc / "crontab").write_text("# Nothing yet.\n")
    world.clock.now = time.time() - 6 * DAY
    world.set_up(["local"], max_backups=9, hooks={"before": "true"}).backup()
    clean, expected = world.backup().backup, describe(world.source)
    (etc / "cron.d" / "updater").touch()
    (documents / "letter").write_text("Written in the quiet weeks.")
    infected = [world.backup().backup for _ in range(2)]
    world.config_path.unlink()
    shutil.rmtree(world.state_dir)
    shutil.rmtree(world.source)
    disk = mounts.read_only(world.directories["d1"], world.top / "usb")
    world.put_on_path("systemctl", ":")
    names = {
        "/mnt/usb/backup": disk,
        "/mnt/new": world.top / "new",
        "/mnt/salvage": world.top / "salvage",
        "/home/ann/Documents": documents,
        "/etc": etc,
        "etc/cron.d": f".{etc}/cron.d",
        "7kq2mx": clean,
        "c04bnd": infected[0],
    }
    *on_read_only_disk, setting_up, going_on = shell_blocks("docs/guides/attack.md")

    printed = "".join(run_block(world, block, names).stdout for block in on_read_only_disk)
    assert f"+ {etc}/cron.d/updater" in printed
    assert f"newest clean backup: {clean}" in printed
    assert describe(world.source_in(world.top / "new")) == expected
    assert (world.source_in(world.top / "salvage") / "Documents" / "letter").exists()

    world.source_in(world.top / "new").rename(world.source)
    subprocess.run(["mount", "-o", "remount,bind,rw", disk], check=True)
    run_block(world, setting_up, names)
    assert "hooks" not in world.config_path.read_text().replace("Hooks", "")
    run_block(world, going_on, names)
    assert [key for key, one in world.listed("d1").items() if one["hold"]] == infected
    status = world.json("status")
    assert (status["health"], len(status["backups"])) == ("ok", 5)
