"""The inventory, and what a policy is shown of it."""

import pytest
from msgspec.structs import replace

from policies.exposure.dwell import job_exposure
from policies.model import Decision, History, KeptBackup, Settings, Slot
from scheduler.formats.marker import Abilities, Identity, Marker, Stamp
from scheduler.retention.history import INFECTED_FIRST, displaced_by, exposure_of, history_of, infected_first
from scheduler.retention.inventory import capacity_of
from scheduler.state.records import LastSeen, Verification
from tests.support.inventories import DAMAGE, HOLD, device, inventory


def slot_of(known):
    return history_of(inventory(known)).slots[0]


@pytest.mark.parametrize(
    ("max_backups", "basis", "capacity"), [(5, "relative", 5), (5, None, 1), (None, "relative", 1)]
)
def test_a_device_holds_several_backups_only_if_it_can_share_files(max_backups, basis, capacity):
    seen = LastSeen("present", Marker(Identity("job", "d", "host", "config"), Abilities(basis=basis)))
    assert capacity_of(device("d", max_backups=max_backups).device, seen) == capacity


@pytest.mark.parametrize(
    ("serials", "max_backups", "in_place"),
    [([], 1, True), ([1], 1, True), ([1, 2], 1, False), ([1], 2, False)],
)
def test_in_place_has_an_effect_only_on_a_device_of_one_backup(serials, max_backups, in_place):
    assert device("d", serials, max_backups=max_backups, in_place=True).writes_in_place == in_place
    assert not device("d", serials, max_backups=max_backups).writes_in_place


def test_a_backup_is_destroyed_only_if_its_damage_names_no_path():
    (backup,) = device("d", [1]).backups
    damages = [None, DAMAGE, Verification(0, problem_count=9)]
    assert [replace(backup, damage=damage).is_destroyed for damage in damages] == [False, False, True]


def test_backups_are_found_on_any_device_and_ordered_by_serial():
    first, second = device("d", [1, 3]), device("e", [2])
    known = inventory(first, second)
    assert known.backups() == [first.newest, second.newest, first.backups[0]]
    assert known.find(second.newest.id) == second.newest
    assert known.find("none") is None
    assert known.of(second.device) == second


@pytest.mark.parametrize(("capacities", "counts"), [([5], False), ([1, 1], False), ([1, 2], True)])
def test_losing_a_device_counts_among_several_if_one_holds_several_backups(capacities, counts):
    devices = (device(f"d{number}", max_backups=most) for number, most in enumerate(capacities))
    assert inventory(*devices).counts_device_loss == counts


def test_a_policy_sees_the_times_the_holds_and_the_last_stamp():
    devices = device("d", [1, 2], held=[1], max_backups=3), device("e")
    slots = Slot(2000, capacity=3, backups=(KeptBackup(1000, True), KeptBackup(2000, False))), Slot()
    assert history_of(inventory(*devices)) == History(slots)
    stamp = Stamp(2000, 2001, 2, policy_count=7, first_backup_time=500, advanced_at=1500)
    assert history_of(inventory(*devices, last_stamp=stamp)) == History(slots, 500, 7, 1500)


@pytest.mark.parametrize(
    ("known", "is_held"),
    [
        (device("d", hold=HOLD), True),
        (device("d", [1], held=[1]), True),
        (device("d", [1], in_place=True), True),
        (device("d", [1]), False),
        (device("d", [1, 2], held=[1]), False),
        (device("d", [1], held=[1], max_backups=2), False),
    ],
)
def test_a_device_is_closed_to_the_policy_if_it_is_held_or_its_one_backup_must_stay(known, is_held):
    assert slot_of(known).held == is_held


@pytest.mark.parametrize(
    "options", [{"resting": True}, {"presence": "absent"}, {"presence": "foreign"}, {"presence": "unclaimed"}]
)
def test_a_device_that_rests_or_is_not_ours_counts_as_absent_with_its_backups(options):
    assert slot_of(device("d", [1], **options)) == Slot(1000, present=False, backups=(KeptBackup(1000),))


@pytest.mark.parametrize(
    ("index", "drops", "times"), [(None, None, []), (1, None, [2000, 3000]), (1, (), []), (1, (1,), [3000])]
)
def test_a_decision_displaces_the_backups_that_it_names_or_else_all_on_its_device(index, drops, times):
    known = inventory(device("d", [1]), device("e", [2, 3]))
    assert [backup.time for backup in displaced_by(known, Decision(index, 0, "", drops=drops))] == times


@pytest.mark.parametrize(
    ("infected", "held", "planned", "dropped"),
    [
        ([], [], (1,), (1,)),
        ([2, 3], [], (0,), (2,)),
        ([0], [], (1,), (0,)),
        ([2, 3], [2], (0,), (3,)),
        ([2], [2], (0,), (0,)),
        ([2, 3], [], (3,), (3,)),
        ([2, 3], [], (0, 2), (3, 2)),
        ([3], [], (0, 1), (3, 1)),
    ],
)
def test_the_oldest_infected_backup_that_is_free_goes_for_a_clean_one(infected, held, planned, dropped):
    known = inventory(device("d", range(4), infected=infected, held=held, max_backups=4))
    decision = infected_first(known, Decision(0, 0, "planned", drops=planned))
    assert (decision.drops, decision.reason) == (dropped, "planned" if dropped == planned else INFECTED_FIRST)


def test_a_run_that_only_refreshes_the_newest_backup_drops_no_older_infected_one():
    refresh = Decision(0, 0, "", advances=False, drops=(1,))
    assert infected_first(inventory(device("d", [0, 1], infected=[0], max_backups=2)), refresh) == refresh


def test_exposure_is_reckoned_without_the_dropped_backups_and_with_the_new_one():
    first, second = device("d", [100, 300], max_backups=3), device("e", [200])
    known, settings = inventory(first, second), Settings()
    assert exposure_of(known, settings, 4e5) == job_exposure([[3e5, 1e5], [2e5]], settings, True)
    after = exposure_of(known, settings, 4e5, [first.newest.id], fresh_on=first)
    assert after == job_exposure([[3e5, 0], [2e5]], settings, True)
    after = exposure_of(known, settings, 4e5, fresh_on=second)
    assert after == job_exposure([[3e5, 1e5], [2e5, 0]], settings, True)
