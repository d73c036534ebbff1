"""Kills backups, and checks that the device still holds the old backup or all of the new one."""

import os
import random
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

from tests.support.trees import describe, rewrite_keeping_size_and_time
from tests.support.waiting import wait_until
from tests.support.world import BACKUPD, DAY

PROJECT = Path(__file__).parents[2]


def churn(top, chance):
    """Changes of content, of mode alone, of names and of type, among plain files and hard links."""
    files = sorted(path for path in top.rglob("*.txt") if path.is_file())
    first, second, third, fourth, fifth = chance.sample(files, 5)
    first.write_text(f"Rewritten: {chance.random()}\n" * chance.randrange(1, 2000))
    rewrite_keeping_size_and_time(second)
    third.chmod(third.stat().st_mode ^ 0o040)
    fourth.rename(fourth.with_name(f"moved-{chance.getrandbits(40)}.txt"))
    if (shifting := top / "shifting").is_dir():
        (shifting / "twin").unlink()
        shifting.rmdir()
        shifting.write_text("a file again")
    else:
        shifting.unlink(missing_ok=True)
        shifting.mkdir()
        os.link(fifth, shifting / "twin")


def crash_at_step(world, device, step):
    """Return whether it died; if not, the backup had fewer steps and is complete."""
    world.clock.now += DAY
    argv = [sys.executable, "-m", "tests.support.crash", world.config_path, device, world.clock.now, step]
    done = subprocess.run(list(map(str, argv)), cwd=PROJECT, capture_output=True, text=True)
    assert done.returncode in (0, -signal.SIGKILL), done.stdout + done.stderr
    return done.returncode != 0


def check_old_or_new(world, device, old, old_time):
    """Return whether the new backup was committed."""
    has_committed = world.backup_times()[device] != old_time
    expected = describe(world.source) if has_committed else old
    assert world.restored(device) == expected
    # A restore takes modes from the manifest, and would hide a change made through a shared inode.
    stored = describe(world.stored(device))
    assert {path: it["mode"] for path, it in stored.items()} == {
        path: it["mode"] for path, it in expected.items()
    }
    return has_committed


def kill_at_random(world, device, kills, seed):
    """Only kills that hit a backup under way are counted. Returns how many left which backup."""
    chance, outcomes, longest_s = random.Random(seed), Counter(), 0.2
    world.run("backup", "--device", device)
    while outcomes.total() < kills:
        old, old_time = describe(world.source), world.backup_times()[device]
        has_committed = False
        while not has_committed and outcomes.total() < kills:
            churn(world.source, chance)
            was_killed = _kill_after(world, device, chance.uniform(0, longest_s))
            has_committed = check_old_or_new(world, device, old, old_time)
            if was_killed:
                outcomes["new" if has_committed else "old"] += 1
            longest_s *= 1.1 if was_killed else 0.7  # So that the moments span a whole run.
    return outcomes


def _kill_after(world, device, delay_s):
    runs = len(world.job().state.runs(10_000))
    argv = [BACKUPD, "backup", "--device", device]
    with subprocess.Popen(argv, env=world.env, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        state = world.job().state
        wait_until(
            lambda: state.query("SELECT count(*) FROM runs")[0][0] > runs, "the run to begin", poll_s=0.002
        )
        time.sleep(delay_s)
        process.kill()
        assert process.wait() in (0, -signal.SIGKILL), process.stderr.read()
    wait_until(lambda: not world.rsyncs_on(device), "rsync to end")
    return process.returncode != 0
