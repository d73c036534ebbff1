"""A job played out at compiled speed, with the costs and features that the daemon itself uses."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.exposure.dwell import IMMEDIATE_SHARE, TOTAL_LOSS_HORIZONS
from policies.exposure.features import finest_step, wait_from
from policies.exposure.networks import Floats
from policies.several import features
from policies.several.costs import NO_DEVICE, Surroundings, drop_cost, repeat_cost
from policies.several.features import BACKUP_FEATURES, CONTEXT_FEATURES, WAIT_FEATURES
from policies.several.network import LARGEST_CORRECTION, UNITS, JointNetwork
from policies.training.exposure.episode import compiled, share_at
from policies.training.several.scenarios import Scenario

_finest_step = compiled(finest_step)
_wait_from = compiled(wait_from)
_drop_cost = compiled(drop_cost)
_repeat_cost = compiled(repeat_cost)
_context_features = compiled(features.context_features)
_backup_features = compiled(features.backup_features)
_wait_features = compiled(features.wait_features)
_usual_cost = compiled(features.usual_cost)

# Counting the references to a job's arrays would take most of the time, and these functions allocate none.
_inner = partial(compiled, counts_references=False)

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_ROUNDING = 1e-9  # A run that falls on the moment of a swap comes after it.


class _Job(NamedTuple):
    """The backups are at ranks 1 to their count, newest first, between the two ends of `surroundings`."""

    times: Floats
    devices: NDArray[np.int64]
    ages: Floats
    shares: Floats
    costs: Floats
    capacities: Floats  # Of each backup's device.
    room: NDArray[np.int64]
    last_written: Floats
    present: NDArray[np.bool_]
    bias: Floats  # Of the hidden layer, from the context.
    row: Floats  # One backup's features. Indexing them in an array is far quicker than in a tuple.


@_inner
def _look_at(job: _Job, count: int, table: Floats, time: float, fresh_age: float) -> None:
    job.ages[0], job.shares[0] = fresh_age, share_at(table, fresh_age)
    for rank in range(1, count + 1):
        job.ages[rank] = min(time - job.times[rank], TOTAL_LOSS_HORIZONS)
        job.shares[rank] = share_at(table, job.ages[rank])
    job.ages[count + 1], job.devices[count + 1] = TOTAL_LOSS_HORIZONS, NO_DEVICE


@_inner
def _restored_age(job: _Job, count: int, gone: int) -> float:
    total = covered = 0.0
    for rank in range(1, count + 1):
        if job.devices[rank] != gone:
            clean = IMMEDIATE_SHARE + job.shares[rank]
            total += (clean - covered) * job.ages[rank]
            covered = clean
    return total + (1 - covered) * TOTAL_LOSS_HORIZONS


@_inner
def _surroundings(job: _Job, count: int, rank: int) -> Surroundings:
    ages, shares, devices = job.ages, job.shares, job.devices
    younger, older = rank - 1, rank + 1
    next_younger, next_older = younger, older
    # The neighbours' own runs are searched only where there is another device to find.
    if len(job.room) == 1:
        next_younger, next_older = 0, count + 1
    while next_younger > 0 and devices[next_younger] == devices[younger]:
        next_younger -= 1
    while next_older <= count and devices[next_older] == devices[older]:
        next_older += 1
    return Surroundings(
        ages[rank],
        shares[rank],
        devices[rank],
        ages[younger],
        shares[younger],
        devices[younger],
        ages[next_younger],
        shares[next_younger],
        ages[older],
        devices[older],
        ages[next_older],
    )


@_inner
def _trio(values: Floats, count: int, rank: int) -> features.Trio:
    return values[max(1, rank - 1)], values[rank], values[min(count, rank + 1)]


@_inner
def _factor(network: JointNetwork, row: tuple[float, ...], job: _Job) -> float:
    correction = 0.0
    for i, feature in enumerate(row):
        correction += feature * network.direct[i]
        job.row[i] = feature
    for unit in range(len(job.bias)):  # A constant bound would be unrolled, and not vectorised.
        hidden = job.bias[unit]
        for i in range(BACKUP_FEATURES):
            hidden += job.row[i] * network.input[i, unit]
        correction += hidden / (1 + abs(hidden)) * network.output[unit]
    return math.exp(max(-LARGEST_CORRECTION, min(LARGEST_CORRECTION, correction)))


@_inner
def _repeat(job: _Job, count: int, risk: float) -> float:
    elsewhere = 1
    while elsewhere <= count and job.devices[elsewhere] == job.devices[1]:
        elsewhere += 1
    return float(_repeat_cost(job.shares[0], job.ages[1], job.ages[elsewhere], risk))


@_inner
def _choose(
    network: JointNetwork, scenario: Scenario, job: _Job, count: int, pace: float, repeat_factor: float
) -> tuple[int, int]:
    """The device, and the rank to drop there; one past the last rank where it has room."""
    risk = scenario.device_loss / len(job.room)
    usual_cost = _usual_cost(len(job.times) - 2, scenario.dwell)
    repeat = repeat_factor * _repeat(job, count, risk)
    for rank in range(1, count + 1):
        job.costs[rank] = _drop_cost(_surroundings(job, count, rank), risk)
        job.capacities[rank] = scenario.capacities[job.devices[rank]]
    best_rank, best_total = 0, math.inf
    for rank in range(1, count + 1):
        device = job.devices[rank]
        if job.present[device] and job.room[device] == 0:
            backup = _surroundings(job, count, rank)
            costs, capacities = _trio(job.costs, count, rank), _trio(job.capacities, count, rank)
            row = _backup_features(backup, costs, capacities, usual_cost, risk, pace)
            total = job.costs[rank] * _factor(network, row, job) + repeat * (device == job.devices[1])
            if total <= best_total:
                best_rank, best_total = rank, total
    roomy = _stalest_with_room(job)
    if roomy >= 0 and repeat * (roomy == job.devices[1]) <= best_total:
        return roomy, count + 1
    return job.devices[best_rank], best_rank


@_inner
def _stalest_with_room(job: _Job) -> int:
    stalest = -1
    for device in range(len(job.room)):
        if (
            job.present[device]
            and job.room[device] > 0
            and (stalest < 0 or job.last_written[device] < job.last_written[stalest])
        ):
            stalest = device
    return stalest


@_inner
def _attach(scenario: Scenario, job: _Job, now: float) -> None:
    if scenario.swap_every:
        fixed = scenario.fixed_devices
        turn = int(now / scenario.swap_every + _ROUNDING) % (len(job.room) - fixed)
        for device in range(fixed, len(job.room)):
            job.present[device] = device == fixed + turn


@compiled
def _wait(network: JointNetwork, band: int, scenario: Scenario) -> float:
    total, k, longest = int(scenario.capacities.sum()), len(scenario.capacities), scenario.max_interval
    state = _wait_features(total, band, k, scenario.dwell, scenario.device_loss / k)
    haste = 0.0
    for i in range(WAIT_FEATURES):
        haste += state[i] * network.wait[i]
    shortest = max(scenario.min_interval, min(longest, _finest_step(total, scenario.dwell)))
    return _wait_from(haste, total, shortest, longest)


@compiled
def _set_context(
    network: JointNetwork, band: int, scenario: Scenario, job: _Job, wait: float
) -> tuple[float, float]:
    """Fill in the bias, and return the pace and the factor on the cost of a repeat."""
    capacities, k = scenario.capacities, len(scenario.capacities)
    risk, is_apart = scenario.device_loss / k, scenario.swap_every > 0
    context = _context_features(
        capacities.sum(), band, k, capacities.max(), scenario.dwell, wait, risk, is_apart
    )
    correction = 0.0
    for i in range(CONTEXT_FEATURES):
        correction += context[i] * network.repeat[i]
        for unit in range(UNITS):
            job.bias[unit] += context[i] * network.context[i, unit]
    return context[CONTEXT_FEATURES - 1], math.exp(correction)


@_inner
def _restored_until(scenario: Scenario, job: _Job, count: int, table: Floats, until: float) -> float:
    """The restored backup's age, integrated over the scored time from the newest backup to the next."""
    low, high = max(job.times[1], scenario.scored_from), min(until, scenario.end)
    if high <= low:
        return 0.0
    k, total = len(job.room), 0.0
    samples = 1 + min(5, int(6 * count * (high - low)))
    for sample in range(samples):
        _look_at(job, count, table, low + (sample + 0.5) * (high - low) / samples, 0.0)
        total += (1 - scenario.device_loss) * _restored_age(job, count, NO_DEVICE)
        for gone in range(k if scenario.device_loss else 0):
            total += scenario.device_loss / k * _restored_age(job, count, gone)
    return total * (high - low) / samples


@compiled
def play(
    network: JointNetwork, band: int, scenario: Scenario, table: Floats, is_unhurried: bool
) -> tuple[float, float]:
    """The mean age of the restored backup, and the wait. A network of zeros, unhurried, plays greedy."""
    places, k = int(scenario.capacities.sum()) + 2, len(scenario.capacities)
    job = _Job(
        np.zeros(places),
        np.full(places, NO_DEVICE),
        np.zeros(places),
        np.zeros(places),
        np.zeros(places),
        np.zeros(places),
        scenario.capacities.copy(),
        np.full(k, -1.0),
        np.ones(k, np.bool_),
        np.zeros(UNITS),
        np.zeros(BACKUP_FEATURES),
    )
    wait = scenario.max_interval if is_unhurried else _wait(network, band, scenario)
    pace, repeat_factor = _set_context(network, band, scenario, job, wait)
    count, restored = 0, 0.0
    for number in range(int(scenario.end / wait) + 1):
        if count and (number * number * _GOLDEN_RATIO) % 1 < scenario.skipped_share:
            continue
        now = number * wait
        restored += _restored_until(scenario, job, count, table, now) if count else 0.0
        _attach(scenario, job, now)
        device, rank = _stalest_with_room(job), count + 1
        if device < 0 or job.last_written[device] >= 0:
            _look_at(job, count, table, now + wait / 2, wait / 2)
            device, rank = _choose(network, scenario, job, count, pace, repeat_factor)
        if rank > count:
            count += 1
            job.room[device] -= 1
        for older in range(rank, 1, -1):
            job.times[older], job.devices[older] = job.times[older - 1], job.devices[older - 1]
        job.times[1], job.devices[1], job.last_written[device] = now, device, now
    restored += _restored_until(scenario, job, count, table, scenario.end)
    return restored / (scenario.end - scenario.scored_from), wait
