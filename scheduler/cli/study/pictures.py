"""Each backup's life over time, and loss against the number of devices or backups. Needs the `plot` extra."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator, StrMethodFormatter

from policies.comparison import Outcome
from scheduler.cli.study.canvas import COLOURS, GREY, picture
from scheduler.cli.study.figures import format_span, unit_for
from scheduler.text import count_of

_MARKERS = "osD^vPX*h"
_SHORTEST_VISIBLE_LIFE = 0.001  # Of the time shown.


def draw_simulation(path: str, outcome: Outcome, caption: str) -> None:
    with picture(path, caption, height_inches=4.5) as figure:
        axes = figure.subplots()
        _draw_lives(axes, outcome, since_s=0.0)
        axes.set_title(f"{outcome.scheme}: avoidable loss {format_span(outcome.score.loss_s)}")


def draw_comparison(
    path: str, losses_s: Mapping[str, Mapping[int, float]], shown: Outcome, caption: str
) -> None:
    """`shown` is the run whose backups are drawn.

    `losses_s` holds each policy's loss by k, or by the backups on each device if that run has several.
    """
    with picture(path, caption, height_inches=5) as figure:
        left, right = figure.subplots(1, 2)
        _draw_losses(left, losses_s, shown.settings.horizon_s)
        left.set_xlabel("devices" if max(shown.capacities) == 1 else "backups on each device (max_backups)")
        figure.legend(loc="outside upper center", ncols=5)
        _draw_lives(right, shown, since_s=max(0.0, shown.duration_s - 2 * shown.settings.horizon_s))
        right.set_title(f"What the {shown.settings.name} policy keeps on {count_of(shown.k, 'device')}")


def _draw_losses(axes: Axes, losses_s: Mapping[str, Mapping[int, float]], horizon_s: float) -> None:
    unit, size_s = unit_for(horizon_s / 5)
    for i, (label, by_k) in enumerate(losses_s.items()):
        if not by_k:
            continue
        counts = sorted(by_k)
        (line,) = axes.plot(counts, [by_k[count] / size_s for count in counts], label=label, color=COLOURS[i])
        line.set(marker=_MARKERS[i], markersize=4, linewidth=1.2 if i else 2.4, zorder=2 if i else 3)
    axes.set(xscale="log", yscale="log", ylabel=f"expected avoidable loss, {unit}")
    axes.set_xticks(sorted({k for by_k in losses_s.values() for k in by_k}))
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(6))
    axes.yaxis.set_minor_locator(NullLocator())
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="x", which="minor", length=0)
    axes.grid(axis="y", which="both", alpha=0.2)
    axes.set_title("Data lost beyond what was unavoidable (lower is better)")


def _draw_lives(axes: Axes, outcome: Outcome, since_s: float) -> None:
    """A backup is a line that rises with its age, until it is dropped."""
    shown_s, horizon_s = outcome.duration_s - since_s, outcome.settings.horizon_s
    unit, size_s = unit_for(shown_s / 10)
    dropped_at = {time: run.time for run in outcome.runs for time in run.drops}
    # With one backup on each device, the colours would only tell the lines apart.
    palette = COLOURS if max(outcome.capacities) > 1 else COLOURS[:1]
    lines, colours = [], []
    for born, device, _ in outcome.runs:
        died = dropped_at.get(born, outcome.duration_s)
        if died > since_s and (died - born > _SHORTEST_VISIBLE_LIFE * shown_s or len(outcome.runs) < 5000):
            lines.append([(born / size_s, 0.0), (died / size_s, (died - born) / size_s)])
            colours.append(palette[device % len(palette)])
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=1))
    if 1 < outcome.k <= len(palette):
        keys = [
            Line2D([], [], color=palette[device], label=f"device {device}") for device in range(outcome.k)
        ]
        axes.legend(handles=keys, ncols=min(outcome.k, 5), loc="upper left")
    axes.axhline(horizon_s / size_s, color=GREY, linestyle="--", linewidth=1)
    axes.text(1.005, horizon_s / size_s, "horizon", va="center", transform=axes.get_yaxis_transform())
    top = (1.08 if len(set(colours)) == 1 else 1.2) * max([horizon_s / size_s, *(end[1] for _, end in lines)])
    axes.set(xlim=(since_s / size_s, outcome.duration_s / size_s), ylim=(0, top))
    axes.set(xlabel=f"{unit} since the first backup", ylabel=f"age of each backup until dropped, {unit}")
