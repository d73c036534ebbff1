"""With only the README open, a user who is not root backs up for ten days and gets things back."""

import calendar
import shutil
import time
from datetime import datetime, timedelta

import pytest

from tests.support.manual import shell_blocks, start_block
from tests.support.trees import describe
from tests.support.waiting import wait_until


def backupd_commands():
    lines = "".join(shell_blocks("README.md")).splitlines()
    return [line.partition("#")[0].strip() for line in lines if line.startswith("backupd ")]


def noons_from_next_wednesday(count):
    today = datetime.now().replace(hour=12, minute=0)
    wednesday = today + timedelta(days=7 + calendar.WEDNESDAY - today.weekday())
    return [wednesday + timedelta(days=number) for number in range(count)]


def let_the_daemon_back_up(newcomer, command):
    log_path = newcomer.world.top / "daemon.log"
    with log_path.open("w") as log:
        daemon = start_block(newcomer.world, f"exec {command}", prefix=newcomer.prefix, stdout=log)
    try:
        wait_until(lambda: "backup_finished" in log_path.read_text(), f"a backup in {log_path}")
    finally:
        daemon.terminate()
    assert daemon.wait(60) == 0


@pytest.mark.long
def test_ten_days_on_one_disk_then_a_deleted_folder_and_last_tuesdays_notes(newcomer):
    init, backup, status, run, find, restore, cat = backupd_commands()
    thesis, noons = newcomer.documents / "thesis", noons_from_next_wednesday(10)
    expected = describe(thesis)
    assert newcomer.types("id -u") != "0\n"

    newcomer.types(init)
    for noon in noons:
        newcomer.world.shift_clock(noon.timestamp() - time.time())
        (newcomer.documents / "notes.txt").write_text(f"{noon:%A %F}\n")
        if noon == noons[8]:
            shutil.rmtree(thesis)
        if noon == noons[9]:
            let_the_daemon_back_up(newcomer, run)
        else:
            newcomer.types(backup)

    assert newcomer.types(status).startswith("OK: 10 backups on 1 device")
    assert f"deleted  {thesis}/" in newcomer.types(find)
    newcomer.types(restore)
    assert describe(thesis) == expected
    assert newcomer.types(cat) == f"Tuesday {noons[6]:%F}\n"
