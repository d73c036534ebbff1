"""Kills backups, and checks that the device lists only whole backups, and lacks none that it should keep."""

import json
import os
import random
import re
import signal
import subprocess
import sys
import time
from collections import Counter
from functools import cache
from pathlib import Path

from tests.support.trees import describe, rewrite_keeping_size_and_time
from tests.support.waiting import processes_naming, wait_until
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


def crash_at_step(world, device, step, forgetting=None, refusals=None):
    """Return whether it died; if not, the command had fewer steps and is complete."""
    world.clock.now += DAY
    crasher, arguments = _crasher(), [str(world.config_path), device, world.clock.now, step, forgetting]
    print(json.dumps(arguments), file=crasher.stdin, flush=True)
    exit_code, output = json.loads(crasher.stdout.readline())
    if exit_code == 1 and refusals and re.search(refusals, output):
        return False
    assert exit_code in (0, -signal.SIGKILL), output
    return exit_code != 0


@cache
def _crasher():
    """It ends with its input, and so with us."""
    argv = [sys.executable, "-m", "tests.support.crash"]
    return subprocess.Popen(argv, cwd=PROJECT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def check_backups(world, device, copies):
    """`copies` holds, by id, what the device's backups were made from, and is brought up to date.

    A backup that it lacks must equal the source. Returns the ids that are new, and those that are gone.
    """
    listed = list(world.listed(device))
    new, gone = [one for one in listed if one not in copies], [one for one in copies if one not in listed]
    assert len(new) <= 1
    copies.update((backup_id, describe(world.source)) for backup_id in new)
    for backup_id in gone:
        del copies[backup_id]
    for backup_id, expected in copies.items():
        # A restore takes modes from the manifest, and would hide a change made through a shared inode.
        assert describe(world.stored(device, backup_id=backup_id)) == expected
    if listed:
        assert world.restored(device) == copies[listed[-1]], (listed, list(world.listed(device)))
    return new, gone


def kill_at_random(world, device, kills, seed):
    """Only kills that hit a backup under way are counted. Returns how many left which backup the newest."""
    chance, outcomes, longest_s, copies = random.Random(seed), Counter(), 0.2, {}
    world.run("backup", "--device", device)
    check_backups(world, device, copies)
    while outcomes.total() < kills:
        churn(world.source, chance)
        was_killed = _kill_after(world, device, chance.uniform(0, longest_s))
        new, gone = check_backups(world, device, copies)
        assert len(gone) <= len(new)
        if was_killed:
            outcomes["new" if new else "old"] += 1
        longest_s *= 1.1 if was_killed else 0.7  # This makes the moments span a whole run.
    return outcomes


def _kill_after(world, device, delay_s):
    runs = len(world.job().state.runs(10_000))
    is_remote = not world.directories[device].is_relative_to(world.top / device)
    sessions = world.servers.sessions if is_remote else set
    earlier = sessions()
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
    # A commit that was sent just before the kill may still be on its way.
    wait_until(lambda: sessions() <= earlier, "the far end to finish")
    if is_remote:  # The shell that commits can outlive its connection.
        name = world.directories[device].name
        wait_until(lambda: not processes_naming(name, "sh"), "the far end's shell to end")
    return process.returncode != 0
