"""Whether a backup may be dropped, for each purpose."""

import pytest

from scheduler.retention.rules import Purpose, name_of, objection_to_dropping
from tests.support.inventories import device, inventory

ALL_BUT_FORGET = {Purpose.PLAN, Purpose.DISPLACE, Purpose.MAKE_ROOM}


def refused(own, *others, index=0, **options):
    """The purposes for which a backup of the first device may not go."""
    known, backup = inventory(*others, own), own.backups[index]
    return {purpose for purpose in Purpose if objection_to_dropping(known, backup, purpose, **options)}


def test_a_held_backup_goes_for_no_purpose():
    own = device("d", [1, 2, 3], held=[1], max_backups=3)
    assert refused(own) == set(Purpose)
    assert refused(own, index=1) == set()


def test_a_backup_that_is_being_read_goes_for_no_purpose():
    assert refused(device("d", [1, 2], max_backups=3), is_being_read=True) == set(Purpose)


@pytest.mark.parametrize(("damaged", "kept"), [([], [3]), ([3], [2, 3]), ([2, 3], [1, 3]), ([1, 2, 3], [3])])
def test_making_room_spares_the_newest_backup_and_the_newest_sound_one(damaged, kept):
    own = device("d", [1, 2, 3], damaged=damaged, max_backups=3)
    assert [refused(own, index=index) for index in range(3)] == [
        {Purpose.MAKE_ROOM} if serial in kept else set() for serial in (1, 2, 3)
    ]


def test_the_last_backup_may_be_displaced_unless_that_is_done_in_place():
    assert refused(device("d", [1])) == {Purpose.MAKE_ROOM}
    assert refused(device("d", [1], in_place=True), device("empty")) == ALL_BUT_FORGET


@pytest.mark.parametrize(
    ("presence", "counts"),
    [("present", True), ("absent", True), ("damaged", False), ("unclaimed", False), ("foreign", False)],
)
def test_in_place_relies_on_an_unplugged_disk_but_not_on_one_that_holds_something_else(presence, counts):
    purposes = refused(device("d", [1], in_place=True), device("other", [2], presence=presence))
    assert purposes == ({Purpose.MAKE_ROOM} if counts else ALL_BUT_FORGET)


@pytest.mark.parametrize(("damaged", "may_go"), [([], True), ([1], True), ([2], False), ([1, 2], True)])
def test_in_place_gives_up_a_sound_backup_only_while_another_is_sound(damaged, may_go):
    purposes = refused(device("d", [1], damaged=damaged, in_place=True), device("e", [2], damaged=damaged))
    assert (Purpose.DISPLACE not in purposes) == may_go


@pytest.mark.parametrize(
    ("in_place", "twin", "is_spared"),
    [
        (True, device("twin", in_place=True, resting=True), True),
        (False, device("twin", in_place=True, resting=True), False),
        (True, device("twin", in_place=True), False),
        (True, device("twin", resting=True), False),
        (True, device("twin", [3], in_place=True, resting=True), False),
    ],
)
def test_no_plan_empties_a_second_in_place_device_while_the_first_keeps_failing(in_place, twin, is_spared):
    purposes = refused(device("d", [1], in_place=in_place), device("other", [2]), twin)
    assert purposes - {Purpose.MAKE_ROOM} == ({Purpose.PLAN} if is_spared else set())


@pytest.mark.parametrize(
    ("serials", "max_backups", "by_device"),
    [([1], 1, True), ([1], 2, False), ([1, 2], 1, False), ([1, 2], 2, False)],
)
def test_only_a_device_for_one_backup_lends_it_its_name(serials, max_backups, by_device):
    own = device("d", serials, max_backups=max_backups)
    assert name_of(own, own.backups[0]) == ("d" if by_device else own.backups[0].id)
