import random
import shutil
import subprocess
from itertools import count

import pytest

from tests.support.kills import check_old_or_new, churn, crash_at_step, kill_at_random
from tests.support.trees import describe
from tests.support.world import TRANSPORTS

NO_GUARD = {"guard": {"enabled": False}}


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_a_kill_at_every_step_leaves_the_old_backup_or_the_new(world, kind):
    world.set_up([kind, "local"], **NO_GUARD)
    chance, outcomes = random.Random(1), []
    world.backup("d1")
    for step in count(1):
        churn(world.source, chance)
        world.backup("d1")  # Carries on from the last kill, and leaves a sound spare.
        old, old_time = describe(world.source), world.backup_times()["d1"]
        churn(world.source, chance)
        has_died = crash_at_step(world, "d1", step)
        outcomes.append(check_old_or_new(world, "d1", old, old_time))
        if not has_died:
            break
    assert outcomes.count(False) >= 5
    assert outcomes.count(True) >= 3


def test_a_kill_at_every_step_of_a_first_backup_leaves_none_or_all_of_it(world):
    world.set_up(["local", "local"])
    for step in count(1):
        has_died = crash_at_step(world, "d1", step)
        if world.backup_times()["d1"]:
            break
        assert has_died
    assert step > 5
    assert world.restored("d1") == describe(world.source)


def test_in_place_records_that_the_backup_is_gone_before_touching_it(world):
    world.add_device(overwrite="in-place")
    world.set_up(["local"], **NO_GUARD)
    world.backup("d2")
    chance, was_gone = random.Random(2), 0
    for step in count(1, 2):
        world.backup("d1")
        old, old_time = describe(world.source), world.backup_times()["d1"]
        churn(world.source, chance)
        has_died = crash_at_step(world, "d1", step)
        if world.backup_times()["d1"] is None:
            was_gone += 1
        else:
            check_old_or_new(world, "d1", old, old_time)
        if not has_died:
            break
    assert was_gone >= 3


@pytest.mark.parametrize("kind", ["local", "ssh"])
def test_kills_at_random_moments_lose_no_backup(world, kind):
    world.set_up([kind, "local"], **NO_GUARD)
    assert kill_at_random(world, "d1", kills=8, seed=3).total() == 8


def test_the_journal_tells_how_a_killed_run_ended(world):
    world.set_up()
    world.backup("d1")
    assert crash_at_step(world, "d1", 3)
    assert [run["outcome"] for run in world.json("history")["runs"]] == ["ok", "interrupted"]
    world.backup("d2")
    assert [run.outcome for run in world.job().state.runs(3)] == ["ok", "interrupted", "ok"]


def test_a_power_cut_at_any_step_leaves_a_backup_that_verifies(world, mounts):
    """The image holds only what the kernel has written out: copying it is pulling the plug."""
    image, cuts, chance = world.top / "disk.img", [], random.Random(4)
    world.add_device(directory=mounts.new_ext4(image, world.top / "disk", "16M") / "backup")
    world.set_up(["local"], **NO_GUARD)
    world.backup("d1")
    sources = {world.clock.now: describe(world.source)}

    def cut_power(label, done=0, total=None):
        cuts.append((label, world.top / f"cut-{len(cuts)}.img", world.backup_times()["d1"]))
        shutil.copyfile(image, cuts[-1][1])
        # What was not flushed may reach the disk in any order. Push out the names, but not the data.
        subprocess.run(["sync", world.top / "disk"], check=True)
        cuts.append((label, world.top / f"cut-{len(cuts)}.img", world.backup_times()["d1"]))
        shutil.copyfile(image, cuts[-1][1])

    for _ in range(2):
        churn(world.source, chance)
        world.backup("d1", report=cut_power)
        sources[world.clock.now] = describe(world.source)
        cut_power("done")
    assert {"copying", "flushing", "committing", "trimming the old tree"} <= {label for label, *_ in cuts}
    mounts.unmount(world.top / "disk")
    for label, copy, committed in cuts:
        mounts.image(copy, world.top / "disk")
        shutil.rmtree(world.state_dir)
        assert world.backup_times()["d1"] == committed, label
        assert world.restored("d1") == sources[committed], label
        mounts.unmount(world.top / "disk")
        copy.unlink()
