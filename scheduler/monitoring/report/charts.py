"""The report's two drawings. They are laid out in percentages, so their text keeps its size on any screen."""

from collections.abc import Iterator

from scheduler.monitoring.age_axis import AgeAxis
from scheduler.monitoring.report.markup import Html, tag
from scheduler.monitoring.status import Status, scenario
from scheduler.text import format_duration


def age_axis(status: Status, interval_s: float) -> AgeAxis:
    oldest_s = max(device.age_s or 0.0 for device in status.devices)
    return AgeAxis(interval_s / 2, max(4 * interval_s, 2.5 * oldest_s))


def draw_timeline(status: Status, axis: AgeAxis) -> Html:
    rows = []
    for age_s, name, is_damaged in sorted(
        (it.age_s, it.name, it.damaged_entries > 0) for it in status.devices if it.age_s is not None
    ):
        place = axis.place(age_s)
        side = f"right:{place}%" if place < 50 else f"left:{100 - place:.2f}%"
        label = f"{format_duration(age_s) if age_s > -1 else 'future'} · {name}"
        dot = tag("i", class_="damaged" if is_damaged else "", style=f"right:{place}%")
        rows.append(tag("div", dot, tag("span", label, style=side, title=label), class_="row"))
    return tag("div", *_age_grid(axis), *rows, class_="plot timeline")


def draw_losses(status: Status, axis: AgeAxis) -> Html:
    """A step for each span of infection ages in which one backup is the last clean one."""
    edges_s = sorted({max(0.0, status.time - it.backup_ended) for it in status.devices if it.backup_ended})
    steps, covered = [], 0.0
    for younger_s, older_s in zip([0.0, *edges_s], edges_s, strict=False):
        loss_s = scenario(status.devices, status.time, (younger_s + older_s) / 2).total_loss_s
        if loss_s is not None:
            covered, height = axis.place(older_s), 100 - axis.place(loss_s)
            steps += [f"{100 - place:.2f},{height:.2f}" for place in (axis.place(younger_s), covered)]
    edge = f"{100 - covered:.2f}"
    drawing = tag(
        "svg",
        tag("rect", width=edge, height="100", class_="lost"),
        tag("polygon", points=f"100,100 {edge},{edge} {edge},100", class_="unavoidable"),
        tag("polygon", points=" ".join(["100,100", *steps, f"{edge},{edge}"]), class_="avoidable"),
        tag("polyline", points=" ".join(steps)),
        viewBox="0 0 100 100",
        preserveAspectRatio="none",
        role="img",
        aria_label="Changes lost, by the age of the infection. The table below gives examples.",
    )
    levels = (
        tag("div", tag("b", label), class_="level", style=f"bottom:{place}%") for place, label in axis.ticks()
    )
    return tag("div", *_age_grid(axis), *levels, drawing, class_="plot losses")


def _age_grid(axis: AgeAxis) -> Iterator[Html]:
    for place, label in ((0.0, "now"), *axis.ticks()):
        yield tag("div", tag("b", label), class_="tick", style=f"right:{place}%")
