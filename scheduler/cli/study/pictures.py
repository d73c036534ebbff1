"""Each backup's life over time, and loss against the number of devices. Needs the `plot` extra."""

from collections.abc import Mapping
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from policies.comparison import Outcome
from scheduler.cli.study.figures import format_span, unit_for

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#777777")
_MARKERS = "osD^vPX"
_SHORTEST_VISIBLE_LIFE = 0.001  # Of the time shown.
_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "svg.hashsalt": "backupd",  # The same command gives the same file.
}


def draw_simulation(path: str, outcome: Outcome, caption: str) -> None:
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(11, 4.5), layout="constrained")
        axes = figure.subplots()
        _draw_lives(axes, outcome, since_s=0.0)
        axes.set_title(
            f"{outcome.scheme}; {outcome.k} devices: avoidable loss {format_span(outcome.score.loss_s)}"
        )
        _save(figure, path, caption)


def draw_comparison(
    path: str, losses_s: Mapping[str, Mapping[int, float]], shown: Outcome, caption: str
) -> None:
    """`losses_s` holds each policy's loss by k. `shown` is the run whose backups are drawn."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(11, 4.5), layout="constrained")
        left, right = figure.subplots(1, 2)
        _draw_losses(left, losses_s, shown.settings.horizon_s)
        _draw_lives(right, shown, since_s=max(0.0, shown.duration_s - 2 * shown.settings.horizon_s))
        right.set_title(f"What the {shown.settings.name} policy keeps on {shown.k} devices")
        _save(figure, path, caption)


def _draw_losses(axes: Axes, losses_s: Mapping[str, Mapping[int, float]], horizon_s: float) -> None:
    unit, size_s = unit_for(horizon_s / 5)
    for i, (label, by_k) in enumerate(losses_s.items()):
        losses = [loss_s / size_s for loss_s in by_k.values()]
        style = {"linewidth": 2.4, "zorder": 3} if i == 0 else {"linewidth": 1.2}
        axes.plot(list(by_k), losses, label=label, color=_COLOURS[i], marker=_MARKERS[i], markersize=4)[
            0
        ].set(**style)
    axes.set(xscale="log", yscale="log", xlabel="devices", ylabel=f"expected avoidable loss, {unit}")
    axes.set_xticks(sorted({k for by_k in losses_s.values() for k in by_k}))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="x", which="minor", length=0)
    axes.grid(axis="y", which="both", alpha=0.2)
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    axes.set_title("Data lost beyond what was unavoidable (lower is better)")


def _draw_lives(axes: Axes, outcome: Outcome, since_s: float) -> None:
    """A backup is a line that rises with its age, until its device is overwritten."""
    shown_s, horizon_s = outcome.duration_s - since_s, outcome.settings.horizon_s
    unit, size_s = unit_for(shown_s / 10)
    overwritten_at = dict.fromkeys(range(outcome.k), outcome.duration_s)
    lines = []
    for born, device in reversed(outcome.backups):
        died, overwritten_at[device] = overwritten_at[device], born
        if died > since_s and (died - born > _SHORTEST_VISIBLE_LIFE * shown_s or len(outcome.backups) < 5000):
            lines.append([(born / size_s, 0.0), (died / size_s, (died - born) / size_s)])
    axes.add_collection(LineCollection(lines, colors=_COLOURS[0], linewidths=1))
    axes.axhline(horizon_s / size_s, color=_COLOURS[-1], linestyle="--", linewidth=1)
    axes.text(1.005, horizon_s / size_s, "horizon", va="center", transform=axes.get_yaxis_transform())
    top = 1.08 * max([horizon_s / size_s, *(end[1] for _, end in lines)])
    axes.set(xlim=(since_s / size_s, outcome.duration_s / size_s), ylim=(0, top))
    axes.set(xlabel=f"{unit} since the first backup", ylabel=f"age of each backup until overwritten, {unit}")


def _save(figure: Figure, path: str, caption: str) -> None:
    figure.supxlabel(caption, fontsize=9, color="#555555")
    figure.savefig(path, dpi=130, metadata={"Date": None} if path.lower().endswith(".svg") else None)
