"""A mistyped path, a test that looks at nothing, or a wrong clock must not pass an infected backup."""

import pytest

from scheduler.restore.choice import choose_backup
from scheduler.text import iso_time
from tests.support.world import DAY


def back_up_on_days(world, days, infected_from):
    """Returns the time of day 0, and the backups' ids. The clock is left at day 10."""
    world.set_up(["local"], max_backups=10)
    start, ids = world.clock.now, []
    for index, day in enumerate(days):
        if index == infected_from:
            (world.source / "implant").touch()
        world.clock.now = start + day * DAY
        ids.append(world.backup(after_s=0).backup)
        world.clock.now = start + 10 * DAY
    assert list(world.listed("d1")) == ids
    return start, ids


def test_bisect_refuses_a_path_that_no_backup_holds(world):
    _, ids = back_up_on_days(world, [0, 1], infected_from=1)
    test = ["bisect", "--test", f"test ! -e .{world.source}/implant"]
    done = world.run(*test, world.source / "dir0", world.source / "dri1", expect=1)
    assert (done.stdout, done.stderr.splitlines()[0]) == ("", f"error: no backup holds {world.source}/dri1")
    found = world.json(*test, world.source / "implant")
    assert (found["newest_clean_backup"], found["warnings"]) == (ids[0], [])


def test_bisect_says_when_an_empty_directory_would_pass_as_well(world):
    back_up_on_days(world, [0, 1], infected_from=1)
    done = world.run("bisect", "--test", "test ! -e implant")
    assert "passes on an empty directory" in done.stderr
    assert "any infection came later" not in done.stdout
    found = world.json("bisect", "--test", f"test -d .{world.source}/dir0")
    assert (found["passes_on_empty"], found["warnings"]) == (False, [])


@pytest.mark.parametrize(
    ("days", "chosen_before"),
    [
        ([0, 2, -30, 6], {1: 0, 3: 1, 7: 3}),
        ([0, 2, 1.5], {1.8: 0, 3: 1, 11: 2}),
        ([0, 7000, 4, 6], {3: 0, 5: 2, 7: 3}),
    ],
    ids=["behind once", "behind at the last", "far ahead once"],
)
def test_before_takes_only_a_backup_that_is_known_to_be_old_enough(world, days, chosen_before):
    start, ids = back_up_on_days(world, days, infected_from=2)
    for day, index in chosen_before.items():
        assert choose_backup(world.job(), None, start + day * DAY).chosen.backup.id == ids[index], day


def test_before_names_the_backup_that_it_passed_over_even_if_this_clock_is_behind(world):
    start, ids = back_up_on_days(world, [0, 2, -30, 6], infected_from=2)
    world.clock.now = 0.0
    choice = choose_backup(world.job(), None, start + 3 * DAY)
    assert choice.chosen.backup.id == ids[1]
    assert [warning.split()[0] for warning in choice.warnings] == [ids[2]]


@pytest.mark.parametrize(
    ("days", "window"), [([0, 2, -30, 6], [2, 6]), ([2, -30, 4], [2, 4]), ([0, 70_000, 4], [0, 4])]
)
def test_the_window_of_bisect_rests_on_dates_that_fit_the_order(world, days, window):
    start, _ = back_up_on_days(world, days, infected_from=2)
    found = world.json("bisect", "--test", f"test ! -e .{world.source}/implant")
    assert [found["infected_after"], found["infected_before"]] == [
        iso_time(start + day * DAY) for day in window
    ]
    assert "does not fit the order" in found["warnings"][0]
