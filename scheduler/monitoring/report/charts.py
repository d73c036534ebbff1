"""The report's two drawings. They are laid out in percentages, so their text keeps its size on any screen."""

from collections.abc import Iterator

from scheduler.monitoring.age_axis import AgeAxis
from scheduler.monitoring.report.markup import Html, tag
from scheduler.monitoring.status import BackupStatus, Status, scenario
from scheduler.text import format_duration, format_minute


def age_axis(status: Status, interval_s: float) -> AgeAxis:
    oldest_s = status.time - min(backup.time for backup in status.backups)
    return AgeAxis(interval_s / 2, max(4 * interval_s, 2.5 * oldest_s))


def draw_timeline(status: Status, axis: AgeAxis) -> Html:
    """A row for each device that has backups, with the freshest at the top."""
    rows: dict[str, list[BackupStatus]] = {}
    for backup in sorted(status.backups, key=lambda backup: -backup.time):
        rows.setdefault(backup.device, []).append(backup)
    drawn = (_timeline_row(status.time, axis, backups) for backups in rows.values())
    return tag("div", *_age_grid(axis), *drawn, class_="plot timeline")


def _timeline_row(now: float, axis: AgeAxis, backups: list[BackupStatus]) -> Html:
    dots = [
        tag(
            "i",
            class_="damaged"
            if backup.damaged_entries
            else "infected"
            if backup.infected
            else "held"
            if backup.held
            else "",
            style=f"right:{axis.place(now - backup.time)}%",
            title=f"{backup.id}, {format_minute(backup.time)}",
        )
        for backup in backups
    ]
    name, age_s = backups[0].device, now - backups[0].time
    if len(backups) > 1:
        return tag("div", *dots, tag("span", f"{name} · {len(backups)} backups"), class_="row several")
    place = axis.place(age_s)
    side = f"right:{place}%" if place < 50 else f"left:{100 - place:.2f}%"
    label = f"{format_duration(age_s) if age_s > -1 else 'future'} · {name}"
    return tag("div", *dots, tag("span", label, style=side, title=label), class_="row")


def draw_losses(status: Status, axis: AgeAxis) -> Html:
    """A step for each span of infection ages in which one backup is the last clean one."""
    edges_s = sorted({max(0.0, status.time - backup.ended) for backup in status.backups})
    steps, covered = [], 0.0
    for younger_s, older_s in zip([0.0, *edges_s], edges_s, strict=False):
        loss_s = scenario(status.backups, status.time, (younger_s + older_s) / 2).total_loss_s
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
