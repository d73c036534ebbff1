"""The store's contract under kills and power cuts: every listed backup is whole, and none goes unasked."""

import os
import random
import shutil
import subprocess
from itertools import count

import pytest

from tests.support.kills import check_backups, churn, crash_at_step, kill_at_random
from tests.support.released import run_release
from tests.support.repositories import REPOSITORIES, WITH_EVERY_ROUTE, restic, snapshots
from tests.support.trees import describe, fill_plain
from tests.support.waiting import wait_until
from tests.support.world import TRANSPORTS

NO_GUARD = {"guard": {"enabled": False}}
pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]


def fill_device(world, backups, chance):
    copies = {}
    for _ in range(backups):
        back_up_a_change(world, copies, chance)
    return copies


def back_up_a_change(world, copies, chance, **options):
    churn(world.source, chance)
    world.backup("d1", **options)
    check_backups(world, "d1", copies)


def remember_device_and_state(world):
    """Returns a function that puts them back as they are now."""
    places = {
        world.directories["d1"]: world.top / "device-before",
        world.state_dir: world.top / "state-before",
    }

    def copy(original, target):
        shutil.rmtree(target, ignore_errors=True)
        subprocess.run(["cp", "-aT", original, target], check=True)

    def wind_back():
        wait_until(lambda: not world.rsyncs_on("d1"), "rsync to end")
        for place, kept in places.items():
            copy(kept, place)

    for place, kept in places.items():
        copy(place, kept)
    return wind_back


@pytest.mark.parametrize(("kind", "max_backups"), [("local", 1), *((kind, 3) for kind in TRANSPORTS)])
@pytest.mark.also_on("ssh")
def test_a_kill_at_every_step_leaves_the_old_backups_or_the_new(world, kind, max_backups):
    world.set_up([kind, "local"], max_backups=max_backups, **NO_GUARD)
    chance, outcomes = random.Random(1), []
    copies = fill_device(world, max_backups, chance)
    for step in count(1):
        # A remote backup is slow, so after most kills that device is wound back instead.
        if kind == "local" or step % 5 == 1:
            back_up_a_change(world, copies, chance)  # This carries on from the kill, and leaves a spare.
            churn(world.source, chance)
            before, wind_back = dict(copies), remember_device_and_state(world)
        else:
            wind_back()
            copies = dict(before)
        has_died = crash_at_step(world, "d1", step)
        new, gone = check_backups(world, "d1", copies)
        assert (len(gone), len(copies)) == (len(new), max_backups)
        outcomes.append(bool(new))
        if not has_died:
            break
    assert outcomes.count(False) >= 5
    assert outcomes.count(True) >= 3


@pytest.mark.parametrize("kind", REPOSITORIES)
@pytest.mark.also_on("restic-s3")
def test_a_kill_at_every_call_of_restic_leaves_the_old_backups_or_the_new(world, kind):
    world.add_device(kind, prune_interval="1h")
    world.set_up([], max_backups=2, **NO_GUARD)
    chance = random.Random(1)
    copies = fill_device(world, 2, chance)

    def commits_despite_a_kill_at(step):
        churn(world.source, chance)
        has_died = crash_at_step(world, "d1", step)
        new, gone = check_backups(world, "d1", copies)
        assert (len(gone), len(copies)) == (len(new), 2)
        assert has_died or step > 0
        return bool(new)

    assert next(step for step in count(1) if commits_despite_a_kill_at(step)) > 3
    assert all(commits_despite_a_kill_at(step) for step in (-1, -2, -3))  # Forgetting, listing and pruning.
    back_up_a_change(world, copies, chance)
    assert len(snapshots(world.directories["d1"])) == 4
    restic(world.directories["d1"], "check", "--read-data")


@pytest.mark.parametrize("kind", ["local", *WITH_EVERY_ROUTE])
def test_a_kill_at_every_step_of_a_first_backup_leaves_none_or_all_of_it(world, kind):
    world.set_up([kind, "local"])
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
    chance, was_gone, copies = random.Random(2), 0, {}
    for step in count(1, 2):
        back_up_a_change(world, copies, chance)
        churn(world.source, chance)
        has_died = crash_at_step(world, "d1", step)
        check_backups(world, "d1", copies)
        was_gone += not copies
        if not has_died:
            break
    assert was_gone >= 3


@pytest.mark.parametrize("kind", ["local", "daemon", *WITH_EVERY_ROUTE])
def test_a_kill_at_every_step_of_forgetting_spares_the_other_backups(world, kind):
    world.set_up([kind], lambda top: fill_plain(top, 5), max_backups=3, **NO_GUARD)
    chance, outcomes = random.Random(5), []
    copies = fill_device(world, 3, chance)
    for step in count(1, 3 if kind == "local" else 1):  # Most of the local steps remove one more file.
        back_up_a_change(world, copies, chance)
        doomed = list(copies)[step % 3]
        has_died = crash_at_step(world, "d1", step, forgetting=doomed)
        outcomes.append(check_backups(world, "d1", copies))
        assert outcomes[-1] in (([], []), ([], [doomed]))
        if not has_died:
            break
    assert ([], []) in outcomes
    assert sum(bool(gone) for _, gone in outcomes) >= 3


def grow(world):
    (world.source / "large").write_bytes(os.urandom(1_000_000))


@pytest.mark.parametrize("kind", ["local", "daemon", *WITH_EVERY_ROUTE])
def test_a_kill_at_every_step_of_making_room_spares_the_newest_backup(world, kind):
    world.add_device(kind, max_size="3.7MB")
    world.set_up([], max_backups=30, **NO_GUARD)
    copies, outcomes = {}, []
    for step in count(1):
        while len(copies) < 3:
            grow(world)
            world.backup("d1")
            check_backups(world, "d1", copies)
        newest = list(copies)[-1]
        grow(world)
        has_died = crash_at_step(world, "d1", step)
        new, gone = check_backups(world, "d1", copies)
        assert newest in copies
        outcomes.append((len(new), len(gone)))
        if not has_died:
            break
        if "d1" in world.repositories:  # Each stale lock would add a step to the next run.
            restic(world.directories["d1"], "unlock", "--remove-all")
    assert set(outcomes) == {(0, 0), (0, 1), (1, 1)}


def set_up_with_the_release(world, release, kind, directory=None):
    """A device with a backup and a spare of format 1, and a config that lets it grow."""
    world.add_device(kind, directory)
    world.add_device()
    fill_plain(world.source)
    world.configure(**NO_GUARD)
    for arguments in (["init"], ["backup", "--device", "d1"], ["backup", "--device", "d1"]):
        run_release(release, world, *arguments)
    world.clock.now = world.backup_times()["d1"]
    world.configure(max_backups=2)
    return {world.json("list")["backups"][0]["id"]: describe(world.source)}


def check_upgraded(world, old):
    """Return whether the new backup was committed."""
    ((old_id, expected),) = old.items()
    assert world.restored("d1", backup_id=old_id) == expected
    if world.marker("d1")["format"] == 1:
        return False
    new, gone = check_backups(world, "d1", dict(old))
    assert gone == []
    return bool(new)


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_a_kill_at_every_step_of_the_upgrade_loses_nothing(world, release, kind):
    old, outcomes = set_up_with_the_release(world, release, kind), []
    churn(world.source, random.Random(6))
    wind_back = remember_device_and_state(world)
    for step in count(1, 2):
        has_died = crash_at_step(world, "d1", step)
        outcomes.append((world.marker("d1")["format"], check_upgraded(world, old)))
        if not outcomes[-1][1] and (kind == "local" or step % 3 == 0):
            world.backup("d1")
            assert check_upgraded(world, old)
        if not has_died:
            break
        wind_back()
    assert set(outcomes) == {(1, False), (2, False), (2, True)}


@pytest.mark.parametrize("kind", ["local", "ssh", *REPOSITORIES])
def test_kills_at_random_moments_lose_no_backup(world, kind):
    world.set_up([kind, "local"], max_backups=3, schedule={"min_interval": "1s"}, **NO_GUARD)
    assert kill_at_random(world, "d1", kills=8, seed=3).total() == 8


def test_the_journal_tells_how_a_killed_run_ended(world):
    world.set_up()
    world.backup("d1")
    assert crash_at_step(world, "d1", 3)
    assert [run["outcome"] for run in world.json("history")["runs"]] == ["ok", "interrupted"]
    world.backup("d2")
    assert [run.outcome for run in world.job().state.runs(3)] == ["ok", "interrupted", "ok"]


class PowerCuts:
    """The image holds only what the kernel has written out: copying it is pulling the plug."""

    def __init__(self, world, mounts, disk=None):
        self.world, self.mounts, self.cuts, self.sources = world, mounts, [], {}
        self.image, self.disk = world.top / "disk.img", disk or world.top / "disk"
        self.directory = mounts.new_ext4(self.image, self.disk, "16M") / "backup"

    def back_up(self):
        run = self.world.backup("d1", report=self.cut)
        self.sources[run.started] = describe(self.world.source)
        self.cut("done")
        return run

    def cut(self, label, done=0, total=None):
        if not done:
            self.copy_image(label)
            # What was not flushed may reach the disk in any order. Push out the names, but not the data.
            subprocess.run(["sync", self.disk], check=True)
            self.copy_image(label)

    def copy_image(self, label):
        self.cuts.append((label, self.world.top / f"cut-{len(self.cuts)}.img", self.listed_times()))
        subprocess.run(["cp", "--sparse=always", self.image, self.cuts[-1][1]], check=True)

    def listed_times(self):
        marker = self.world.marker("d1")
        return [backup["stamp"]["started"] for backup in (*marker.get("earlier", ()), marker["backup"])]

    def check_every_image(self, labels):
        assert labels <= {label for label, *_ in self.cuts}
        self.mounts.unmount(self.disk)
        for label, copy, times in self.cuts:
            self.mounts.image(copy, self.disk)
            shutil.rmtree(self.world.state_dir)
            assert self.listed_times() == times, label
            for _, backup in self.world.backups_found():
                assert self.world.restored("d1", backup_id=backup.id) == self.sources[backup.stamp.started], (
                    label
                )
            self.mounts.unmount(self.disk)
            copy.unlink()


@pytest.mark.parametrize("max_backups", [1, 2])
def test_a_power_cut_at_any_step_of_a_commit_or_a_drop_leaves_whole_backups(world, mounts, max_backups):
    power, chance = PowerCuts(world, mounts), random.Random(4)
    world.add_device(directory=power.directory)
    world.set_up(["local"], max_backups=max_backups, **NO_GUARD)
    for _ in range(max_backups):
        power.sources[world.backup("d1").started] = describe(world.source)
    for _ in range(2):
        churn(world.source, chance)
        assert power.back_up().dropped
    if max_backups > 1:
        world.run("forget", "--yes", "d1")
        power.cut("forgotten")
    power.check_every_image({"copying", "flushing", "committing", "trimming the old tree"})


def test_a_power_cut_at_a_far_end_with_a_shell_leaves_the_committed_backup(world, mounts):
    power = PowerCuts(world, mounts, world.directories[world.add_device("ssh")])
    world.set_up([], max_backups=2)
    power.sources[world.backup("d1").started] = describe(world.source)
    power.cut("done")
    power.check_every_image({"done"})


def test_a_power_cut_at_any_step_of_making_room_leaves_whole_backups(world, mounts):
    power = PowerCuts(world, mounts)
    world.add_device(directory=power.directory, max_size="3.7MB")
    world.set_up([], max_backups=30, **NO_GUARD)
    for _ in range(3):
        grow(world)
        power.sources[world.backup("d1").started] = describe(world.source)
    grow(world)
    assert power.back_up().dropped_for_room
    power.check_every_image({"clearing the spare tree", "copying", "committing"})


def test_a_power_cut_at_any_step_of_the_upgrade_leaves_whole_backups(world, mounts, release):
    power = PowerCuts(world, mounts)
    set_up_with_the_release(world, release, "local", power.directory)
    power.sources[world.backup_times()["d1"]] = describe(world.source)
    churn(world.source, random.Random(7))
    assert power.back_up().dropped == ()
    power.check_every_image({"marking the start", "linking unchanged files", "committing"})
