"""The picture of `train --plot`: mean q and pace after each round. Needs the `plot` extra."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from policies.discrepancy.evaluation import MIN_PACE
from scheduler.cli.study.canvas import BLUE, GREY, ORANGE, RED, two_panels

# An untrained network can be so bad that a scale which held it would flatten the rest of the curve.
_MOST_Q_SHOWN_ABOVE_BEST = 0.15


def draw_learning_curve(path: str, record: Mapping[str, Any], greedy_mean_q: float) -> None:
    """Draw the training that `record`, as it is saved with the weights, describes."""
    with two_panels(path, caption=record["command"]) as (upper, lower):
        upper.set_title(f"Training by {record['method']} for k={record['k']}")
        _draw_mean_q(upper, record, greedy_mean_q)
        _draw_pace(lower, record["pace_by_round"])
        lower.set_xlabel("rounds of training")
        lower.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def _draw_pace(axes: Axes, paces: list[float]) -> None:
    axes.plot(paces, color=BLUE, marker=".", label="pace")
    axes.axhline(MIN_PACE, color=GREY, linestyle="--", label=f"least that counts: {MIN_PACE:.2f}")
    # The scale leaves out the untrained network, whose pace can be several times that of the others.
    shown = [*paces[1:], MIN_PACE]
    axes.set(ylabel="pace", ylim=(min(shown) - 0.05, max(shown) + 0.05))


def _draw_mean_q(axes: Axes, record: Mapping[str, Any], greedy_mean_q: float) -> None:
    from_even, from_random = record["mean_q_by_round"], record["recovered_mean_q_by_round"]
    best_round, best_q = record["best_round"], record["best"]["mean_q"]
    axes.plot(from_even, color=BLUE, marker=".", label="from even gaps", zorder=3)
    axes.plot(from_random, color=ORANGE, marker=".", label="after random starts")
    axes.axhline(greedy_mean_q, color=GREY, linestyle="--", label=f"greedy: {greedy_mean_q:.4f}")
    kept = f"kept, round {best_round}: {best_q:.4f}"
    axes.plot(best_round, best_q, "o", color=RED, fillstyle="none", markersize=11, label=kept, zorder=4)
    axes.set_ylabel("mean q (lower is better)")

    figures = [*from_even, *from_random, greedy_mean_q]
    top = max(best_q, greedy_mean_q) + _MOST_Q_SHOWN_ABOVE_BEST
    if max(figures) > top:
        axes.set_ylim(min(figures) - 0.05 * (top - min(figures)), top)
        axes.set_title(f"untrained: {from_even[0]:.3f}", loc="right", fontsize=9, color=GREY)
