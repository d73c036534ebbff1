"""Simulate policies at the same settings, and score them all by exposure."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import product

from policies.backups import Backup
from policies.exposure.dwell import Dwell
from policies.exposure.score import Score, score_schedule
from policies.model import PolicyError, Settings
from policies.planner import Planner
from policies.simulation import simulate
from policies.wording import span

MAX_BACKUPS = 1_000_000
SETTLING_SHARE = 0.4  # The start of a run is not scored: of five years, the first two.
_BACKUPS_PER_REPORT = 2000

# By label: the policy's name and its objective.
CONTENDERS = {
    "learned": ("learned", "exposure"),
    "greedy": ("greedy", "exposure"),
    "calendar": ("calendar", "exposure"),
    "hanoi": ("hanoi", "exposure"),
    "round-robin": ("round-robin", "exposure"),
    "learned (discrepancy)": ("learned", "discrepancy"),
    "worst-case": ("worst-case", "discrepancy"),
}


@dataclass(frozen=True)
class Outcome:
    settings: Settings
    k: int
    scheme: str
    duration_s: float
    backups: list[Backup]
    dwell: Dwell  # What it was scored by.
    score: Score


def try_out(
    settings: Settings,
    k: int,
    duration_s: float,
    real_dwell_s: float | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Outcome:
    """Simulate from empty devices. With `real_dwell_s`, score by a dwell time the policy did not expect."""
    planner = Planner(settings, k)
    check_length(settings, duration_s)
    backups = []
    for backup in simulate(planner, duration_s):
        backups.append(backup)
        if len(backups) % _BACKUPS_PER_REPORT == 0:
            on_progress(backup.time / duration_s)
    dwell = Dwell(settings.horizon_s, real_dwell_s or settings.typical_dwell_s)
    score = score_schedule(backups, dwell, SETTLING_SHARE * duration_s, duration_s)
    return Outcome(settings, k, planner.describe(), duration_s, backups, dwell, score)


def check_length(settings: Settings, duration_s: float) -> None:
    interval_s = settings.max_interval_s
    if interval_s is not None and duration_s / interval_s > MAX_BACKUPS:
        raise PolicyError(
            f"a backup every {span(interval_s)} for {span(duration_s)} is too much to simulate: "
            f"the limit is {MAX_BACKUPS:,} backups",
            "give fewer --days, or a longer --max-interval",
        )


def settings_of(label: str, given: Settings) -> Settings:
    """The given settings under another policy. Weights stay with the objective they were given for."""
    name, objective = CONTENDERS[label]
    max_interval_s = given.max_interval_s
    if max_interval_s is None and objective == "exposure":
        max_interval_s = 2 * given.min_interval_s
    weights = given.weights if (name, objective) == ("learned", given.objective) else None
    return replace(given, name=name, objective=objective, max_interval_s=max_interval_s, weights=weights)


@dataclass
class Contender:
    label: str
    outcome: Outcome | None = None  # At the given k.
    obstacle: str = ""  # Why there is no outcome.
    loss_s_by_k: dict[int, float] = field(default_factory=dict)


def compare(
    given: Settings,
    k: int,
    other_ks: Iterable[int],
    duration_s: float,
    real_dwell_s: float | None = None,
    report: Callable[[str, float, float], None] = lambda label, done, total: None,
) -> list[Contender]:
    """Try every policy. One that cannot work with some k is left out there, unless the user shaped it."""
    check_length(settings_of("learned", given), duration_s)
    contenders = [Contender(label) for label in CONTENDERS]
    runs = list(product(contenders, sorted({k, *other_ks})))
    for done, (contender, count) in enumerate(runs):
        report(f"{contender.label}, {count} devices", done, len(runs))
        settings = settings_of(contender.label, given)
        try:
            # A calendar rule is written for one number of devices.
            outcome = try_out(
                settings if count == k else replace(settings, keep=None), count, duration_s, real_dwell_s
            )
        except PolicyError as error:
            if count == k:
                if settings.weights or settings.objective == "exposure":
                    raise
                contender.obstacle = str(error)
            continue
        contender.loss_s_by_k[count] = outcome.score.loss_s
        if count == k:
            contender.outcome = outcome
    return contenders
