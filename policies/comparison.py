"""Simulate policies at the same settings, and score them all by exposure."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import product

from policies.backups import DatedBackup, SimulatedRun
from policies.catalogue import resized
from policies.exposure.dwell import Dwell, counted_device_loss
from policies.exposure.score import Score, score_runs
from policies.model import AlsoKeep, Keep, PolicyError, Settings
from policies.planner import Planner
from policies.simulation import simulate_runs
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
    "ddpg": ("ddpg", "discrepancy"),
}
# What most guides to borg and restic suggest. It joins in where a device can hold it.
USUAL_RULE = Keep(daily=7, weekly=4, monthly=6)
USUAL_LABEL = "calendar 7/4/6"
_USUAL_COUNT = sum(astuple(USUAL_RULE))


@dataclass(frozen=True)
class Outcome:
    settings: Settings
    k: int
    scheme: str
    duration_s: float
    runs: list[SimulatedRun]
    dwell: Dwell  # What it was scored by.
    score: Score
    capacities: tuple[int, ...]

    @property
    def backups(self) -> list[DatedBackup]:
        return [DatedBackup(run.time, run.device) for run in self.runs]


def try_out(
    settings: Settings,
    k: int,
    duration_s: float,
    real_dwell_s: float | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
    capacities: Sequence[int] | None = None,
    swap_every_s: float | None = None,
) -> Outcome:
    """Simulate from empty devices. With `real_dwell_s`, score by a dwell time the policy did not expect."""
    planner = Planner(settings, k, capacities)
    check_length(settings, duration_s, swap_every_s)
    runs = []
    for run in simulate_runs(planner, duration_s, swap_every_s):
        runs.append(run)
        if len(runs) % _BACKUPS_PER_REPORT == 0:
            on_progress(run.time / duration_s)
    dwell = Dwell(settings.horizon_s, real_dwell_s or settings.typical_dwell_s)
    device_loss = counted_device_loss(settings, planner.capacities)
    score = score_runs(runs, k, device_loss, dwell, SETTLING_SHARE * duration_s, duration_s)
    return Outcome(settings, k, planner.describe(), duration_s, runs, dwell, score, planner.capacities)


def check_length(settings: Settings, duration_s: float, swap_every_s: float | None = None) -> None:
    if swap_every_s and duration_s / swap_every_s > MAX_BACKUPS:
        raise PolicyError(
            f"a swap every {span(swap_every_s)} for {span(duration_s)} is too much to simulate",
            "give fewer --days, or a longer --swap-every",
        )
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
    outcome: Outcome | None = None  # On the given devices.
    obstacle: str = ""  # Why there is no outcome.
    loss_s_by_k: dict[int, float] = field(default_factory=dict)
    loss_s_by_capacity: dict[int, float] = field(default_factory=dict)  # With k devices that are all alike.

    def record(self, outcome: Outcome, capacities: Sequence[int], given: Sequence[int]) -> None:
        k = len(capacities)
        if capacities == given:
            self.outcome = outcome
        if capacities == resized(given, k):
            self.loss_s_by_k[k] = outcome.score.loss_s
        if k == len(given) and len(set(capacities)) == 1:
            self.loss_s_by_capacity[capacities[0]] = outcome.score.loss_s


def compare(
    given: Settings,
    k: int,
    other_ks: Iterable[int],
    duration_s: float,
    real_dwell_s: float | None = None,
    report: Callable[[str, float, float], None] = lambda label, done, total: None,
    capacities: Sequence[int] | None = None,
    swap_every_s: float | None = None,
    other_capacities: Iterable[int] = (),
) -> list[Contender]:
    """Try every policy on the given devices, on other numbers of them, and with other bounds on each.

    A policy that cannot work with some of these is left out there, unless the user shaped it.
    """
    check_length(settings_of("learned", given), duration_s, swap_every_s)
    own = (1,) * k if capacities is None else tuple(capacities)
    layouts = {own, *(resized(own, count) for count in other_ks), *((most,) * k for most in other_capacities)}
    labels = [*CONTENDERS, *([USUAL_LABEL] if max(own) >= _USUAL_COUNT else [])]
    contenders = [Contender(label) for label in labels]
    runs = list(product(contenders, sorted(layouts)))
    for done, (contender, layout) in enumerate(runs):
        report(f"{contender.label}, {len(layout)} × {max(layout)} backups", done, len(runs))
        settings, used = _entry(contender.label, given, layout, is_as_given=layout == own)
        try:
            outcome = try_out(
                settings, len(used), duration_s, real_dwell_s, capacities=used, swap_every_s=swap_every_s
            )
        except PolicyError as error:
            if layout == own:
                if settings.weights or (settings.objective == "exposure" and contender.label != USUAL_LABEL):
                    raise
                contender.obstacle = str(error)
            continue
        contender.record(outcome, layout, own)
    return contenders


def _entry(
    label: str, given: Settings, capacities: Sequence[int], is_as_given: bool
) -> tuple[Settings, Sequence[int]]:
    """The settings with which a contender runs on these devices, and the places that it uses there."""
    if label == USUAL_LABEL:
        # borg and restic leave the places empty that their rule does not fill.
        used = [min(capacity, _USUAL_COUNT) for capacity in capacities]
        return replace(settings_of("calendar", given), keep=USUAL_RULE, also_keep=AlsoKeep()), used
    settings = settings_of(label, given)
    # A calendar rule is written for one number of backups.
    return settings if is_as_given else replace(settings, keep=None), capacities
