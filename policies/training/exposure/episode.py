"""A scenario played out at compiled speed, with the features that the daemon itself uses."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from policies.exposure import features
from policies.exposure.dwell import IMMEDIATE_SHARE, TOTAL_LOSS_HORIZONS, Dwell
from policies.exposure.features import BACKUP_FEATURES, CONTEXT_FEATURES, WAIT_FEATURES
from policies.exposure.networks import CHOICE_UNITS, WAIT_UNITS, Floats, Networks
from policies.training.exposure.scenarios import Scenario

_TABLE_STEPS = 2048
_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, counts_references: bool = True) -> _Function:
    flags = {"contract", "reassoc", "arcp", "nsz"}
    options: dict[str, Any] = {} if counts_references else {"_nrt": False}
    compile_it = numba.njit(fastmath=flags, error_model="numpy", forceinline=True, **options)
    return cast(_Function, compile_it(function))


_finest_step = compiled(features.finest_step)
_context_features = compiled(features.context_features)
_log_cost = compiled(features.log_cost)
_usual_log_cost = compiled(features.usual_log_cost)
_backup_features = compiled(features.backup_features)
_score = compiled(features.score)
_wait_features = compiled(features.wait_features)
_wait_from = compiled(features.wait_from)


def share_table(dwell: Dwell) -> Floats:
    """`Dwell.delayed_share`, by the fourth root of the age."""
    ages = np.linspace(0, 1, _TABLE_STEPS + 1) ** 4
    return np.array([dwell.delayed_share(age) for age in [*ages.tolist(), 1.0]])


@compiled
def share_at(table: Floats, age: float) -> float:
    position = math.sqrt(math.sqrt(min(age, 1.0))) * _TABLE_STEPS
    index = np.uint64(position)
    return float(table[index] + (table[index + np.uint64(1)] - table[index]) * (position - index))


@compiled
def _restored_age(table: Floats, times: Floats, now: float) -> float:
    total = covered = 0.0
    for time in times:
        clean = IMMEDIATE_SHARE + share_at(table, now - time)
        total += (clean - covered) * min(now - time, TOTAL_LOSS_HORIZONS)
        covered = clean
    return total + (1 - covered) * TOTAL_LOSS_HORIZONS


@compiled
def _wait(networks: Networks, band: int, scenario: Scenario, times: Floats) -> float:
    k, longest = scenario.k, scenario.max_interval
    shortest = max(scenario.min_interval, min(longest, _finest_step(k, scenario.dwell)))
    if shortest >= longest:
        return longest
    ages = times[0] - times[1], times[0] - times[k - 2], times[0] - times[k - 1]
    state = _wait_features(k, band, scenario.dwell, shortest, longest, ages[0], ages[1], ages[2])
    haste = 0.0
    for unit in range(WAIT_UNITS):
        hidden = 0.0
        for i in range(WAIT_FEATURES):
            hidden += state[i] * networks.wait_input[i, unit]
        haste += hidden / (1 + abs(hidden)) * networks.wait_output[unit]
    for i in range(WAIT_FEATURES):
        haste += state[i] * networks.wait_direct[i]
    return _wait_from(haste, k, shortest, longest)


@compiled
def _correction(networks: Networks, row: tuple[float, ...], context: tuple[float, ...]) -> float:
    correction = 0.0
    for unit in range(CHOICE_UNITS):
        hidden = 0.0
        for i in range(CONTEXT_FEATURES):
            hidden += context[i] * networks.choice_context[i, unit]
        for i in range(BACKUP_FEATURES):
            hidden += row[i] * networks.choice_input[i, unit]
        correction += hidden / (1 + abs(hidden)) * networks.choice_output[unit]
    for i in range(BACKUP_FEATURES):
        correction += row[i] * networks.choice_direct[i]
    return correction


@compiled
def _choose(
    networks: Networks,
    band: int,
    scenario: Scenario,
    table: Floats,
    times: Floats,
    now: float,
    blocked: float,
) -> int:
    """The age rank to overwrite, sparing the backup made at the time `blocked`."""
    k, step = scenario.k, min(now - times[0], scenario.max_interval)
    context = _context_features(k, band, scenario.dwell, step)
    usual_cost = _usual_log_cost(k, scenario.dwell)
    younger, younger_share = step / 2, share_at(table, step / 2)
    needed_at = now + step / 2
    best_rank, best_score = 0, math.inf
    for rank in range(k):
        age = min(needed_at - times[rank], TOTAL_LOSS_HORIZONS)
        older = (
            TOTAL_LOSS_HORIZONS if rank == k - 1 else min(needed_at - times[rank + 1], TOTAL_LOSS_HORIZONS)
        )
        share = share_at(table, age)
        cost = _log_cost(younger_share, share, age, older)
        row = _backup_features(
            cost - usual_cost, share, younger, age, older, rank == 0, rank == k - 1, context[3]
        )
        score = _score(cost, _correction(networks, row, context))
        if score <= best_score and times[rank] != blocked:
            best_rank, best_score = rank, score
        younger, younger_share = age, share
    return best_rank


@compiled
def play(networks: Networks, band: int, scenario: Scenario, table: Floats, ring: bool) -> tuple[float, float]:
    """The mean age of the restored backup, and the backups per horizon.

    Networks of zeros play greedy. With `ring` they play round-robin.
    """
    k = scenario.k
    # Newest first, as filling the devices leaves them.
    times: Floats = np.arange(k - 1, -1, -1).astype(np.float64) * scenario.min_interval
    outage_at, blocked = scenario.outage_at, -1.0
    total = count = scored = 0.0
    while times[0] < scenario.end:
        wait = _wait(networks, band, scenario, times)
        now = times[0] + wait * (1 + scenario.jitter * (times[0] * 7919 % 1))
        if now > outage_at:
            now, outage_at = now + scenario.outage, math.inf
        low, high = max(times[0], scenario.scored_from), min(now, scenario.end)
        if high > low:
            samples = 1 + min(11, int(12 * k * (high - low)))
            for sample in range(samples):
                noticed = low + (sample + 0.5) * (high - low) / samples
                total += _restored_age(table, times, noticed) * (high - low) / samples
            count += (high - low) / (now - times[0])
            scored += high - low
        if not scenario.blocked_from < now < scenario.blocked_until:
            blocked = -1.0
        elif blocked < 0:
            blocked = times[scenario.blocked_rank]
        if ring:
            rank = k - 2 if times[k - 1] == blocked else k - 1
        else:
            rank = _choose(networks, band, scenario, table, times, now, blocked)
        for older in range(rank, 0, -1):
            times[older] = times[older - 1]
        times[0] = now
    return total / scored, count / scored
