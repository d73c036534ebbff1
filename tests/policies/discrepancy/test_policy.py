from dataclasses import replace

import numpy as np
import pytest

from policies.discrepancy import make_policy
from policies.discrepancy.evaluation import evaluate
from policies.discrepancy.schemes import built_in_scheme, shipped_actor, shipped_weights
from policies.model import DAY_S, Decision, History, PolicyError, Settings, Slot
from policies.planner import Planner
from policies.weights import load_weights, save_weights

START = 1.8e9
EXACT = Settings(objective="discrepancy", min_interval_s=DAY_S, max_interval_s=None)
FRESH = replace(EXACT, max_interval_s=2 * DAY_S)
GREEDY = replace(EXACT, name="greedy")


def day(number):
    """Time zero is day 0, one min_interval before the first backup."""
    return START + number * DAY_S


def history_of(*days, absent=(), held=()):
    times = [None if number is None else day(number) for number in days]
    slots = [Slot(time, device not in absent, device in held) for device, time in enumerate(times)]
    return History(tuple(slots), day(1))


def play(settings, k, count, lateness_s=lambda: 0.0):
    """Yield the days of the backups held after each run. Every decision gets a new planner."""
    slots, now = [Slot()] * k, day(1)
    for _ in range(count):
        decision = Planner(settings, k).next_backup(History(tuple(slots), day(1)), now)
        now = decision.due_at + lateness_s()
        slots[decision.device] = Slot(now)
        yield sorted((slot.backup_time - START) / DAY_S for slot in slots if slot.backup_time)


def mean_q(states):
    return np.mean([(len(days) + 1) * np.diff(days, prepend=0).max() / days[-1] for days in states])


@pytest.mark.parametrize(
    ("name", "k"),
    [("learned", 2), ("learned", 7), ("ddpg", 2), ("ddpg", 11), ("worst-case", 9), ("greedy", 24)],
)
def test_without_max_interval_the_schedule_is_the_evaluations(name, k):
    states = list(play(replace(EXACT, name=name), k, 4 * k))[k - 1 :]
    expected = evaluate(built_in_scheme(name, k), k)

    days = [float(n) for n in range(1, k + 1)]
    assert states[0] == days
    for state, rank, step in zip(states[1:], expected.ranks, expected.steps, strict=False):
        days = [*days[:rank], *days[rank + 1 :], days[-1] * step]
        assert state == pytest.approx(days)


@pytest.mark.parametrize("settings", [EXACT, FRESH])
def test_decision_stands_until_it_is_due_and_then_is_now(settings):
    policy, history = make_policy(settings, 5), history_of(8, 4, 16, 12, 19)
    first = policy.decide(history, day(19))

    assert first.due_at > day(19.5)
    assert policy.decide(history, first.due_at - 1) == first
    assert policy.decide(history, day(500)) == replace(first, due_at=day(500))


def test_decision_names_the_device_the_time_and_the_reason():
    assert make_policy(GREEDY, 4).decide(history_of(10, 4, 6, 5), day(10)) == Decision(
        3, day(14), "holds the 2nd oldest backup, which an even spread over history can best spare"
    )


@pytest.mark.parametrize("first_backup_time", [None, day(3)])
def test_missing_or_impossible_first_time_falls_back_to_the_oldest_backup(first_backup_time):
    policy, history = make_policy(EXACT, 3), history_of(1, 2, 3)

    decision = policy.decide(replace(history, first_backup_time=first_backup_time), day(3))

    assert decision == policy.decide(history, day(3))


@pytest.mark.parametrize(
    ("obstacles", "device", "attach"),
    [
        ({"held": [3]}, 1, None),
        ({"absent": [3]}, 1, 3),
        ({"held": [1, 2, 3]}, 0, None),
        ({"held": [0, 1], "absent": [2, 3]}, None, None),
    ],
)
def test_held_and_absent_devices_are_passed_over(obstacles, device, attach):
    decision = make_policy(GREEDY, 4).decide(history_of(11, 4, 6, 5, **obstacles), day(11))

    assert (decision.device, decision.attach) == (device, attach)


@pytest.mark.parametrize("name", ["learned", "ddpg", "greedy", "worst-case"])
@pytest.mark.parametrize("settings", [EXACT, FRESH])
def test_any_history_gets_a_writable_device_in_time(name, settings):
    policy, rng = make_policy(replace(settings, name=name), 6), np.random.default_rng(0)
    for _ in range(200):
        days = [None if rng.random() < 0.2 else int(rng.integers(1, 30)) for _ in range(6)]
        absent = [device for device in range(6) if days[device] is None or rng.random() < 0.3]
        held = [device for device in range(6) if rng.random() < 0.3]
        newest = max(number or 0 for number in days)

        decision = policy.decide(history_of(*days, absent=absent, held=held), day(newest))

        assert decision.device in (set(range(6)) - {*absent, *held} or {None})
        if decision.device is not None:
            assert DAY_S <= decision.due_at - day(newest) <= (settings.max_interval_s or np.inf)


@pytest.mark.parametrize(("name", "k"), [("learned", 3), ("learned", 8), ("greedy", 6)])
def test_fresh_copy_leaves_the_schedule_of_the_other_devices_exact(name, k):
    states = list(play(replace(FRESH, name=name), k, 300))
    newest = [days[-1] for days in states]
    exact = [days for days in play(replace(EXACT, name=name), k - 1, 4 * k) if days[-1] < newest[-3]]

    assert np.diff(newest).min() >= 1 - 1e-9
    assert np.diff(newest).max() <= 2 + 1e-9
    assert len(exact) > 2 * k
    for days in exact[k:]:
        assert any(state[:-1] == pytest.approx(days) for state in states[k:])


@pytest.mark.parametrize("max_interval_s", [DAY_S, 2 * DAY_S])
@pytest.mark.parametrize("name", ["learned", "ddpg"])
def test_late_runs_do_not_spoil_the_spread_beside_a_fresh_copy(name, max_interval_s):
    rng, settings = np.random.default_rng(0), replace(FRESH, name=name, max_interval_s=max_interval_s)
    states = list(play(settings, 8, 600, lambda: rng.uniform(0, 60)))

    assert mean_q(sorted({tuple(days[:-1]) for days in states[30:]})) < 1.5


def test_absent_fresh_copy_costs_the_backup_that_is_missed_least():
    decision = make_policy(FRESH, 4).decide(history_of(40, 80, 120, 123, absent=[3]), day(123))

    assert (decision.device, decision.due_at, decision.attach) == (2, day(125), 3)


@pytest.mark.parametrize(
    ("settings", "k", "description"),
    [
        (EXACT, 20, "value network for k=20"),
        (FRESH, 21, "value network for k=20, beside a fresh copy"),
        (replace(FRESH, name="ddpg"), 21, "DDPG actor for k=20, beside a fresh copy"),
        (EXACT, 21, "smallest-gap rule for k=21 (networks are shipped up to k=20)"),
        (replace(EXACT, name="worst-case"), 11, "worst-case scheme of Bar-On et al. for k=11"),
    ],
)
def test_description_names_the_scheme_in_force(settings, k, description):
    assert make_policy(settings, k).describe() == f"discrepancy: {description}"


def test_note_foretells_the_waits_from_empty_devices():
    (note,) = make_policy(EXACT, 8).notes(History((Slot(),) * 8), day(0))
    newest = np.array([days[-1] for days in play(EXACT, 8, 45)])

    assert "290 days in five years; set schedule.max_interval" in note
    assert np.diff(newest)[np.searchsorted(newest, 5 * 365) - 1] == pytest.approx(290, rel=0.25)


def test_own_weights_decide(tmp_path):
    arrays, record = load_weights(shipped_weights(3), "discrepancy")
    actor = {**arrays, "weight0": np.zeros((3, 64)), "weight2": np.zeros((64, 3))}
    actor |= {"bias2": np.array([0.0, 1.0, 0.0]), "step_range": np.array([1.2, 1.4])}
    save_weights(tmp_path / "own.npz", actor, record)

    policy = make_policy(replace(EXACT, weights=str(tmp_path / "own.npz")), 3)
    decision = policy.decide(history_of(4, 6, 10), day(10))

    assert (decision.device, decision.due_at) == (1, pytest.approx(day(13), abs=1e-3))
    assert policy.describe() == f"discrepancy: DDPG actor for k=3 from {tmp_path}/own.npz"


def test_actor_gives_the_step_and_a_second_choice_has_its_own(tmp_path):
    arrays, record = load_weights(shipped_actor(3), "discrepancy")
    # The scores prefer rank 1. The sigmoids are 1/2 and 3/4, for waits of 1.5 and 1.75 largest gaps.
    arrays |= {"weight2": np.zeros((64, 4)), "bias2": np.array([0, 1, 0, np.log(3)])}
    save_weights(tmp_path / "own.npz", {**arrays, "wait_range": np.array([1.0, 2.0])}, record)
    policy = make_policy(replace(EXACT, weights=str(tmp_path / "own.npz")), 3)

    first = policy.decide(history_of(4, 6, 10), day(10))
    second = policy.decide(history_of(4, 6, 10, held=[1]), day(10))

    assert (first.device, first.due_at) == (1, pytest.approx(day(17), abs=1))
    assert (second.device, second.due_at) == (0, pytest.approx(day(16), abs=1))


@pytest.mark.parametrize(
    ("settings", "k", "message", "hint"),
    [
        (FRESH, 2, "at least 3 devices when max_interval is set", "leave schedule.max_interval unset"),
        (replace(EXACT, name="worst-case"), 12, "known for 2 to 11 devices, not 12", "the learned policy"),
        (replace(EXACT, name="ddpg"), 21, "actors for 2 to 20 devices, not 21", "the learned policy"),
        (replace(FRESH, name="ddpg"), 22, "actors for 2 to 20 devices, not 21", "fresh copy, so k is 21"),
        (replace(EXACT, weights=str(shipped_weights(5))), 4, "for k = 5, not 4", "backupd train"),
        (replace(FRESH, weights=str(shipped_weights(5))), 5, "for k = 5, not 4", "fresh copy, so k is 4"),
    ],
)
def test_impossible_settings_are_refused(settings, k, message, hint):
    with pytest.raises(PolicyError, match=message) as refusal:
        make_policy(settings, k)

    assert hint in refusal.value.hint
