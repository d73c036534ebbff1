"""What a run or `forget` drops, and when it refuses to."""

import os
import re
import shutil

import pytest

from scheduler.devices.bookkeeping import record_damage
from scheduler.devices.forgetting import find_forgettable, forget
from scheduler.devices.holds import set_hold
from scheduler.errors import BackupdError
from scheduler.formats.marker import Hold
from scheduler.restore.catalog import open_backup
from scheduler.state.records import Suspicion
from scheduler.stores.damage import Damage
from tests.support.steps import back_up_files, once_at, stop_at, trees
from tests.support.world import DAY

MB = 1_000_000
HOLD = Hold("audit")


def set_up(world, *devices, **settings):
    for options in devices:
        world.add_device(**options)
    (world.source / "constant").write_text("the same in every backup")
    world.set_up([], fill=None, guard={"enabled": False}, **settings)


def attempt_with(world, size, **options):
    (world.source / "daily").write_bytes(os.urandom(size))
    return world.attempt("d1", **options)


def forget_now(world, backups):
    job = world.job()
    with job.writing():
        forget(job, backups)


def test_forgetting_drops_each_backup_from_its_own_device_and_clears_its_records(world):
    set_up(world, {}, {}, max_backups=3)
    kept, own = back_up_files(world, 10, 10)
    other, job = world.backup("d2").backup, world.job()
    doomed = find_forgettable(job, [other, own, own])
    assert [backup.id for backup in doomed] == [own, other]
    record_damage(job, doomed[0].backup, Damage())
    forget_now(world, doomed)
    assert (list(world.listed("d1")), world.listed("d2")) == ([kept], {})
    assert list(job.state.device_use.get("d1").unique_bytes) == [kept]
    assert job.state.room_logs.all() == job.state.backup_checks.all() == {}
    with pytest.raises(BackupdError, match="dropped meanwhile"):
        forget_now(world, doomed)
    with pytest.raises(BackupdError, match="d2 holds no backup"):
        find_forgettable(job, ["d2"])


def test_forgetting_checks_for_holds_readers_and_the_device_before_it_asks_and_after(world):
    set_up(world, {}, max_backups=3)
    ids, job = back_up_files(world, 10, 10), world.job()
    doomed = find_forgettable(job, ids)

    def assert_refused(reason):
        with pytest.raises(BackupdError, match=reason):
            find_forgettable(world.job(), ids)
        with pytest.raises(BackupdError, match=reason):
            forget_now(world, doomed)

    with open_backup(job, job.device("d1"), backup_id=ids[1]):
        assert_refused("is being read")
    set_hold(job, ids[1], HOLD)
    assert_refused("is held: audit")
    assert list(world.listed("d1")) == ids
    world.directories["d1"].rename(world.top / "away")
    assert_refused("cannot reach")


def test_forgetting_in_a_job_that_was_never_set_up_says_so(world):
    world.add_device()
    world.configure(max_backups=2)
    with pytest.raises(BackupdError) as refusal:
        find_forgettable(world.job(), ["d1"])
    assert "backupd init" in refusal.value.hint


def test_a_run_is_refused_before_its_hooks_by_the_guard_a_hold_or_an_absent_device(world):
    set_up(world, {}, max_backups=2, hooks={"before": f"touch {world.top / 'begun'}"})
    set_hold(world.job(), "d1", HOLD)
    assert world.attempt("d1").error == "d1 is held: audit"
    assert world.attempt().error.startswith("no device can take a backup now")
    world.directories["d1"].rename(world.top / "away")
    assert "is empty or missing" in world.attempt("d1").error
    world.job().state.suspicion.put(Suspicion(world.clock(), ("evidence",)))
    assert world.attempt("d1").outcome == "blocked"
    assert not (world.top / "begun").exists()


@pytest.mark.parametrize("on_the_other", [1, 2])
def test_a_run_is_refused_at_once_if_the_devices_one_backup_is_read_or_held(world, on_the_other):
    set_up(world, {}, {"max_backups": on_the_other})
    back_up_files(world, 10)
    job = world.job()
    with open_backup(job, job.device("d1")):
        assert world.attempt("d1").error == "d1 is being read by a restore or a verification"
    set_hold(job, "d1", HOLD)
    assert world.attempt("d1").error == "d1 is held: audit"


def test_held_backups_stop_a_run_only_once_they_fill_the_device(world):
    set_up(world, {}, max_backups=2)
    ids = back_up_files(world, 10, 10, hold=HOLD)
    assert world.attempt("d1").error == "d1 has its 2 backups, and none of them may be dropped"
    assert list(world.listed("d1")) == ids


@pytest.mark.parametrize("max_backups", [1, 2])
def test_a_reader_that_comes_just_before_the_commit_keeps_its_backup(world, max_backups):
    set_up(world, {"max_backups": max_backups}, {}, policy="round-robin")
    oldest, job = back_up_files(world, *[10] * max_backups)[0], world.job()
    reader = open_backup(job, job.device("d1"), backup_id=oldest)
    run = world.attempt("d1", report=once_at("committing", reader.__enter__))
    reader.__exit__(None, None, None)
    assert oldest in world.listed("d1")
    assert run.succeeded == (max_backups > 1)
    assert "is being read" in (run.error or run.warnings[0])


def test_only_damage_that_the_run_did_not_know_of_calls_off_its_commit(world):
    set_up(world, {}, max_backups=5)
    ids, job = back_up_files(world, 10), world.job()

    def find(*names):
        damage = Damage(len(names), [(bytes(world.source / name), "") for name in names])
        record_damage(job, job.inventory().find(ids[0]).backup, damage)

    find("daily")
    run = world.attempt(report=once_at("committing", lambda: find("daily", "constant")))
    assert run.error == "damage was found on d1 during the backup"
    assert list(world.listed("d1")) == ids
    world.backup()


def test_room_that_was_made_counts_towards_the_bound_on_backups(world):
    set_up(world, {"max_size": "3.5MB"}, max_backups=3, policy="round-robin")
    ids = back_up_files(world, MB, MB, MB)
    run = attempt_with(world, MB)
    assert run.dropped == run.dropped_for_room == (ids[0],)
    log = world.job().state.room_logs.get("d1")
    assert (log.made_room_at, log.marks[-1].backups) == (world.clock(), 3)


def test_room_is_not_made_from_a_backup_that_is_being_read(world):
    set_up(world, {"max_size": "2.5MB"}, max_backups=9)
    ids, job = back_up_files(world, MB, MB), world.job()
    with open_backup(job, job.device("d1"), backup_id=ids[0]):
        assert "would be lacking" in attempt_with(world, MB, make_room=True).error
    assert attempt_with(world, MB, make_room=True).dropped_for_room == (ids[0],)


def test_max_size_holds_even_where_there_is_nothing_to_drop(world):
    set_up(world, {"max_size": "1.5MB"}, max_backups=9)
    ids = back_up_files(world, MB)
    stop_at(world, "clearing the spare tree")
    assert "would be lacking" in attempt_with(world, MB).error
    assert (list(world.listed("d1")), trees(world)) == (ids, {"a"})


def test_a_history_cannot_be_halved_in_steps_unless_the_user_accepts_it(world):
    set_up(world, {"max_size": "4.6MB"}, max_backups=9)
    back_up_files(world, MB, MB, MB, MB, after_s=60)
    assert len(attempt_with(world, 2 * MB, after_s=60).dropped_for_room) == 2
    assert "would leave 2 of the 4 backups" in attempt_with(world, 2 * MB, after_s=60).error
    assert len(world.listed("d1")) == 3
    assert len(attempt_with(world, 2 * MB, after_s=60, make_room=True).dropped_for_room) == 2
    assert len(attempt_with(world, 2 * MB, after_s=60).dropped_for_room) == 1


def test_what_the_commit_will_displace_counts_towards_a_surge(world):
    set_up(world, {}, max_backups=4, policy="round-robin")
    back_up_files(world, MB, MB, MB, MB, after_s=60)
    world.settings["devices"][0]["max_size"] = "4.5MB"
    world.configure(max_backups=2)
    assert len(attempt_with(world, MB, after_s=DAY / 2).dropped) == 2
    assert "would leave 2 of the 4 backups" in attempt_with(world, 2 * MB, after_s=DAY / 2).error


def test_the_policys_choice_is_no_loss_once_others_have_made_room_in_its_stead(world):
    set_up(world, {"max_size": "4.5MB"}, max_backups=4, policy="round-robin")
    ids, job = back_up_files(world, MB, MB, MB, MB), world.job()
    with open_backup(job, job.device("d1"), backup_id=ids[0]):
        run = attempt_with(world, 2 * MB)
    assert (run.dropped, run.warnings) == ((ids[1], ids[2]), ())


def test_a_held_backup_whose_files_are_gone_does_not_save_the_policys_choice(world):
    set_up(world, {}, max_backups=2)
    (first,), (held,) = back_up_files(world, 10), back_up_files(world, 10, hold=HOLD)
    shutil.rmtree(world.directories["d1"] / world.listed("d1")[held]["tree"])
    assert world.backup().dropped == (first,)


@pytest.mark.parametrize("bound", ["max_size", "a small disk"])
def test_in_place_gives_up_its_backup_only_if_the_new_one_will_fit(world, request, bound):
    if bound == "max_size":
        options = {"max_size": "1.5MB"}
    else:
        options = {"directory": request.getfixturevalue("mounts").tmpfs(world.top / "disk", "1500k")}
    set_up(world, {"overwrite": "in-place", **options}, {})
    # With no backup to lose, the disk itself may decide.
    first_error = "d1 is too small" if bound == "max_size" else r"d1 is full: this backup needs 2\.[01] MB"
    assert re.search(first_error, attempt_with(world, 2 * MB).error)
    back_up_files(world, MB)
    world.backup("d2")
    ids = back_up_files(world, MB)
    assert "d1 is too small" in attempt_with(world, 2 * MB).error
    assert list(world.listed("d1")) == ids
