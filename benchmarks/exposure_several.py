"""The tables for several backups in docs/research/policies.md: python benchmarks/exposure_several.py"""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace

from policies.advice import gain_from_more_backups
from policies.backups import SimulatedRun
from policies.comparison import settings_of, try_out
from policies.exposure.dwell import Dwell, counted_device_loss
from policies.exposure.score import score_runs
from policies.model import DAY_S, History, KeptBackup, Settings, Slot
from policies.planner import Planner
from policies.simulation import START, after_backup, empty_history, simulate_runs
from scheduler.cli.output import print_table
from scheduler.cli.study.figures import three_digits

HOUR_S = 3600.0
FIVE_YEARS_S = 1825 * DAY_S
NIGHTLY = Settings(min_interval_s=DAY_S)
HOURLY = Settings(min_interval_s=HOUR_S, max_interval_s=HOUR_S)
# The devices, the backups on each, and the days between swaps.
JOBS = ((1, 17, 0), (1, 30, 0), (2, 4, 0), (2, 8, 0), (3, 6, 0), (3, 30, 0), (2, 8, 7), (3, 6, 7), (3, 30, 7))


def loss_s(settings: Settings, k: int, capacity: int, swap_days: float = 0) -> float:
    capacities, swap_every_s = [capacity] * k, swap_days * DAY_S
    return try_out(settings, k, FIVE_YEARS_S, capacities=capacities, swap_every_s=swap_every_s).score.loss_s


def in_days(seconds: float) -> str:
    return three_digits(seconds / DAY_S)


def show(title: str, header: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}")
    print_table(header, rows, right=range(1, len(header)))


def nightly() -> None:
    names = ["learned", "greedy", "calendar", "hanoi", "round-robin"]
    rows = [
        [
            f"{k} × {capacity}" + (", swapped weekly" if swap_days else ""),
            *(in_days(loss_s(settings_of(name, NIGHTLY), k, capacity, swap_days)) for name in names),
        ]
        for k, capacity, swap_days in JOBS
    ]
    show("Loss in days with nightly backups, years 3 to 5", ["devices × backups", *names], rows)


def office_hours_loss_s(settings: Settings, capacities: Sequence[int], duration_s: float) -> float:
    """The machine is on from 09:00 to 18:00 on weekdays. The policy is not told so."""
    planner = Planner(settings, len(capacities), capacities)
    history, monday, runs = empty_history(planner), START - 12 * HOUR_S, []
    for day in range(round(duration_s / DAY_S)):
        now = monday + day * DAY_S + 9 * HOUR_S
        off_at = now + 9 * HOUR_S if day % 7 < 5 else now
        while (decision := planner.next_backup(history, now)).due_at < off_at:
            assert decision.device is not None
            backups, now = history.slots[decision.device].backups, decision.due_at
            drops = tuple(backups[position].time - monday for position in decision.drops or ())
            runs.append(SimulatedRun(now - monday, decision.device, drops))
            history = after_backup(history, decision)
    dwell, device_loss = (
        Dwell(settings.horizon_s, settings.typical_dwell_s),
        counted_device_loss(settings, capacities),
    )
    return score_runs(runs, len(capacities), device_loss, dwell, 0.4 * duration_s, duration_s).loss_s


def hourly() -> None:
    duration_s, rows = 730 * DAY_S, []
    for k, capacity in ((1, 30), (2, 8), (2, 30)):
        both = [replace(HOURLY, name=name) for name in ("learned", "greedy")]
        always = [try_out(one, k, duration_s, capacities=[capacity] * k).score.loss_s for one in both]
        laptop = [office_hours_loss_s(one, [capacity] * k, duration_s) for one in both]
        rows.append([f"{k} × {capacity}", *map(in_days, always + laptop)])
    header = ["devices × backups", "learned", "greedy", "learned, laptop", "greedy, laptop"]
    show("Loss in days with hourly backups, days 292 to 730", header, rows)


def estimate() -> None:
    other_model = replace(NIGHTLY, horizon_s=365 * DAY_S, typical_dwell_s=5 * DAY_S)
    weekly = Settings(min_interval_s=7 * DAY_S, max_interval_s=7 * DAY_S)
    rows = []
    for label, settings in (("nightly", NIGHTLY), ("weekly", weekly), ("horizon 1y, dwell 5d", other_model)):
        for k in (2, 3, 8):
            estimated_s = gain_from_more_backups(settings, k)
            simulated_s = loss_s(settings, k, 1), loss_s(settings, k, 30)
            rows.append(
                [
                    f"{label}, {k} devices",
                    *map(in_days, (estimated_s[0], simulated_s[0], estimated_s[1], simulated_s[1])),
                ]
            )
    header = ["", "1 each: estimate", "simulated", "30 each: estimate", "simulated"]
    show("What `status` estimates, in days", header, rows)


def speed() -> None:
    rows = []
    for k, capacity in ((8, 32), (8, 256), (2, 8)):
        ages_s = [(k * capacity - rank) * 200 * DAY_S / (k * capacity) for rank in range(k * capacity)]
        kept = [tuple(KeptBackup(START - age_s) for age_s in ages_s[device::k]) for device in range(k)]
        history = History(
            tuple(Slot(backups[-1].time, capacity=capacity, backups=backups) for backups in kept)
        )
        started = time.process_time()
        Planner(NIGHTLY, k, [capacity] * k).next_backup(history, START)
        rows.append(
            [f"a new planner's first decision, {k} × {capacity}", f"{time.process_time() - started:.3f}"]
        )
    started = time.process_time()
    list(simulate_runs(Planner(NIGHTLY, 3, [30] * 3), FIVE_YEARS_S))
    rows.append(["five years of 3 × 30", f"{time.process_time() - started:.3f}"])
    started = time.process_time()
    gain_from_more_backups(NIGHTLY, 3)
    rows.append(["the estimate for `status`", f"{time.process_time() - started:.3f}"])
    show("Processor time", ["", "seconds"], rows)


def main() -> None:
    tables = {table.__name__: table for table in (nightly, hourly, estimate, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables)
    only = parser.parse_args().only
    for name, table in tables.items():
        if only in (None, name):
            table()


if __name__ == "__main__":
    main()
