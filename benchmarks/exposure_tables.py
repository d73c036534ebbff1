"""The tables in docs/research/policies.md: python benchmarks/exposure_tables.py"""

from dataclasses import replace

from policies.comparison import CONTENDERS, settings_of, try_out
from policies.model import DAY_S, PolicyError, Settings
from scheduler.cli.output import print_table
from scheduler.cli.study.figures import three_digits

DAILY = Settings(min_interval_s=DAY_S)
KS = (2, 3, 4, 6, 8, 12, 16)


def loss(label: str, settings: Settings, k: int, years: int = 5, real_dwell_s: float | None = None) -> str:
    try:
        outcome = try_out(settings_of(label, settings), k, years * 365 * DAY_S, real_dwell_s)
    except PolicyError:
        return "-"
    return three_digits(outcome.score.loss_s / DAY_S)


def show(title: str, header: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}")
    print_table(header, rows, right=range(1, len(header)))


def main() -> None:
    header = ["k", *map(str, KS)]
    rows = [[label, *(loss(label, DAILY, k) for k in KS)] for label in CONTENDERS]
    show("Loss in days with daily backups, years 3 to 5", header, rows)

    rows = [[label, *(loss(label, DAILY, k, years=50) for k in KS)] for label in ("learned", "greedy")]
    show("The same in years 21 to 50", header, rows)

    free = replace(DAILY, max_interval_s=90 * DAY_S)
    scores = [try_out(free, k, 5 * 365 * DAY_S).score for k in KS]
    rows = [
        ["loss", *(three_digits(score.loss_s / DAY_S) for score in scores)],
        ["backups a year", *(f"{score.backups_per_year:.0f}" for score in scores)],
    ]
    show("The learned policy, free to wait 1 to 90 days", header, rows)

    cases = [(k, factor) for k in (4, 8) for factor in (1 / 3, 1, 3)]
    rows = [
        [label, *(loss(label, DAILY, k, real_dwell_s=factor * DAILY.typical_dwell_s) for k, factor in cases)]
        for label in CONTENDERS
    ]
    show("When the real dwell time differs", ["", *(f"k={k} ×{factor:.2g}" for k, factor in cases)], rows)


if __name__ == "__main__":
    main()
