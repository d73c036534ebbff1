"""The status, laid out for a terminal."""

import string

import click

from scheduler.cli.output import print_table, styled
from scheduler.monitoring.age_axis import AgeAxis
from scheduler.monitoring.status import DeviceStatus, Planned, Status
from scheduler.text import format_duration, format_size, format_time, printable

_COLOURS = {"ok": "green", "warning": "yellow", "critical": "red", "unknown": "magenta"}
_SYMBOLS = string.digits[1:] + string.ascii_letters + "+=%"
_TIMELINE_WIDTH = 66


def print_status(status: Status, interval_s: float) -> None:
    click.echo(f"{styled(status.health.upper(), _COLOURS[status.health])}: {printable(status.summary)}")
    for number, problem in enumerate(status.problems):
        if number:
            click.echo(
                f"{styled(problem.severity, _COLOURS[problem.severity])}: {printable(problem.message)}"
            )
        if problem.hint:
            click.echo(f"  {printable(problem.hint)}")
    if status.health == "unknown":
        return
    click.echo()
    rows = [[symbol, *_device_row(device)] for symbol, device in zip(_SYMBOLS, status.devices, strict=False)]
    print_table(["#", "DEVICE", "BACKUP", "AGE", "SIZE", "STATE"], rows, right=(3, 4))
    if any(device.age_s is not None for device in status.devices):
        click.echo("\n" + draw_timeline([device.age_s for device in status.devices], interval_s) + "\n")
        _print_scenarios(status)
    click.echo()
    _print_plan(status)


def describe_planned(step: Planned, now: float) -> str:
    when = (
        f"at {format_time(step.time)} (in {format_duration(step.time - now)})" if step.time > now else "now"
    )
    return printable(f"{step.device} {when}: {step.reason}" if step.device else f"none: {step.reason}")


def draw_timeline(ages_s: list[float | None], interval_s: float) -> str:
    """Each backup's symbol on a logarithmic axis of age. Those that would overlap are stacked."""
    known = [
        (max(0.0, age_s), symbol)
        for age_s, symbol in zip(ages_s, _SYMBOLS, strict=False)
        if age_s is not None
    ]
    axis = AgeAxis(interval_s / 2, max(2 * interval_s, 1.15 * max(known)[0]))

    def column(place: float) -> int:
        return round(_TIMELINE_WIDTH * (1 - place / 100))

    rows = [["-"] * _TIMELINE_WIDTH + [">"]]
    for age_s, symbol in known:
        at = min(column(axis.place(age_s)), _TIMELINE_WIDTH - 1)
        if (row := next((row for row in rows if row[at] in "- "), None)) is None:
            rows.append(row := [" "] * _TIMELINE_WIDTH)
        row[at] = symbol
    labels = " " * (_TIMELINE_WIDTH - 2) + "now"
    for place, label in axis.ticks():
        labels = labels[: column(place)] + label + labels[column(place) + len(label) :]
    return "\n".join("  " + "".join(line).rstrip() for line in (*reversed(rows), labels))


def _device_row(device: DeviceStatus) -> list[str]:
    states: list[str] = [device.presence]
    if device.held:
        until = f" until {format_time(device.held_until)}" if device.held_until else ""
        states.append(f"held{until} ({device.hold_reason})")
    if device.damaged_entries:
        states.append("DAMAGED")
    if device.backup_time is None or device.age_s is None:
        return [
            device.name,
            "empty" if device.presence == "present" else "unknown",
            "",
            "",
            ", ".join(states),
        ]
    age = format_duration(device.age_s) if device.age_s > -1 else "future"
    return [
        device.name,
        format_time(device.backup_time),
        age,
        format_size(device.size_bytes or 0),
        ", ".join(states),
    ]


def _print_scenarios(status: Status) -> None:
    rows = []
    for it in status.scenarios:
        if it.device is None or it.total_loss_s is None or it.avoidable_loss_s is None:
            rows.append([f"{it.infected_ago} ago", "no backup", "everything"])
        else:
            total, avoidable = format_duration(it.total_loss_s), format_duration(it.avoidable_loss_s)
            loss = f"{total} of changes, {avoidable} of them from before the infection"
            rows.append([f"{it.infected_ago} ago", it.device, loss])
    print_table(["IF INFECTED", "YOU GET", "YOU LOSE"], rows)


def _print_plan(status: Status) -> None:
    if status.running:
        since = format_duration(status.time - status.running.started)
        click.echo(f"Running: a backup onto {printable(status.running.device or '')}, for {since}")
    else:
        click.echo(f"Next:    {describe_planned(status.next, status.time)}")
    click.echo(f"Policy:  {printable(status.policy)}")
    click.echo(f"Daemon:  {'running' if status.daemon_running else 'not running'}")
    limits = [f"{device.name} {limit}" for device in status.devices for limit in device.limits]
    for note in (*status.notes, *limits):
        click.echo(f"Note:    {printable(note)}")
