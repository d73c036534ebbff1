"""A schedule's score, as people and programs read it."""

from typing import TYPE_CHECKING

from policies.model import DAY_S

if TYPE_CHECKING:
    from policies.exposure.score import Score

_UNITS = (("days", DAY_S), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))


def unit_for(seconds: float) -> tuple[str, float]:
    """The largest unit that this span fills, and its length."""
    return next((unit for unit in _UNITS if seconds >= unit[1]), _UNITS[-1])


def three_digits(number: float) -> str:
    size = abs(number)
    return f"{number:,.{0 if size >= 99.95 else 1 if size >= 9.995 else 2}f}"


def format_span(seconds: float) -> str:
    name, size = unit_for(seconds)
    return f"{three_digits(seconds / size)} {name}"


def format_chance(chance: float) -> str:
    return "<0.01%" if 0 < chance < 0.0001 else f"{chance:.2%}"


def score_as_json(score: "Score") -> dict[str, float]:
    return {
        "loss_days": score.loss_s / DAY_S,
        "no_clean_backup": score.no_clean_backup,
        "backups_per_year": score.backups_per_year,
        "longest_interval_days": score.longest_interval_s / DAY_S,
    }
