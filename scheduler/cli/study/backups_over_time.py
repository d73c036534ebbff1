"""The picture of `evaluate --plot`: where the backups lie as history grows. Needs the `plot` extra."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from policies.discrepancy.evaluation import ACTION_COUNT, Evaluation
from policies.discrepancy.timeline import Timeline, timeline_of
from scheduler.cli.study.canvas import BLUE, GREY, RED, two_panels

# History grows about a thousandfold in this many, which shows the pattern and leaves the lines apart.
_ACTIONS_SHOWN_PER_DEVICE = 5
_POINTS_PER_LINE = 40


def draw_backups_over_time(path: str, result: Evaluation, scheme: str) -> None:
    shown = min(_ACTIONS_SHOWN_PER_DEVICE * result.k, ACTION_COUNT)
    timeline = timeline_of(result.k, result.ranks[:shown], result.steps[:shown])
    caption = f"The first {shown} of {ACTION_COUNT} actions, from evenly spread backups"
    with two_panels(path, caption) as (upper, lower):
        upper.set_title(f"{scheme} for k={result.k}: mean q {result.mean_q:.3f}, pace {result.pace:.3f}")
        _draw_backups(upper, timeline)
        lower.plot(timeline.action_times, timeline.q, color=BLUE, marker=".", label="after each backup")
        lower.axhline(result.mean_q, color=GREY, linestyle="--", label=f"mean of all {ACTION_COUNT}")
        lower.set(xscale="log", xlabel="age of history, as a multiple of its age at the start", ylabel="q")
        lower.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        lower.xaxis.set_minor_formatter(NullFormatter())
        # Some schemes hold q constant, and a scale that fitted them would show only rounding error.
        lower.set_ylim(min(timeline.q) - 0.05, max(timeline.q) + 0.05)


def _draw_backups(axes: Axes, timeline: Timeline) -> None:
    """A backup enters at the top, and sinks as history grows past it until it is overwritten."""
    lines = []
    for made_at in timeline.backup_times:
        until = timeline.overwritten_at.get(made_at, timeline.action_times[-1])
        times = np.geomspace(max(made_at, 1), until, _POINTS_PER_LINE)
        lines.append(np.column_stack([times, made_at / times]))
    axes.add_collection(LineCollection(lines, colors=BLUE, linewidths=1, label="a backup", gid="backups"))
    places = [made_at / until for made_at, until in timeline.overwritten_at.items()]
    axes.plot(list(timeline.overwritten_at.values()), places, "x", color=RED, label="overwritten")
    axes.set(ylim=(0, 1.02), ylabel="place in history (0 is time zero, 1 is the present)")
