"""The status, laid out for a terminal."""

import string
from collections.abc import Iterable, Sequence

import click

from scheduler.cli.output import print_table, print_wrapped, styled
from scheduler.monitoring.age_axis import AgeAxis
from scheduler.monitoring.plan import Planned
from scheduler.monitoring.status import BackupStatus, DeviceStatus, Status
from scheduler.text import format_duration, format_minute, format_size, format_time, printable

_COLOURS = {"ok": "green", "warning": "yellow", "critical": "red", "unknown": "magenta"}
_SYMBOLS = string.digits[1:] + string.ascii_letters + "+=%"
_TIMELINE_WIDTH = 66
_LONGEST_ROW_LABEL = 10
_MARKS = {
    "X": "damaged",
    "!": "infected",
    "H": "held",
    "8": "several",
    "o": "a backup",
}  # The first that applies is drawn.


def print_status(status: Status, interval_s: float) -> None:
    print_wrapped(status.summary, f"{styled(status.health.upper(), _COLOURS[status.health])}: ")
    for number, problem in enumerate(status.problems):
        if number:
            print_wrapped(problem.message, f"{styled(problem.severity, _COLOURS[problem.severity])}: ")
        if problem.hint:
            print_wrapped(problem.hint, "  ")
    if status.health == "unknown":
        return
    click.echo()
    if status.has_one_each:
        _print_one_each(status, interval_s)
    else:
        _print_several_each(status, interval_s)
    if status.backups:
        _print_scenarios(status)
    if not status.is_without_config:
        click.echo()
        _print_plan(status)


def draw_timeline(ages_s: list[float | None], interval_s: float) -> str:
    """Each backup's symbol on a logarithmic axis of age. Those that would overlap are stacked."""
    known = [
        (max(0.0, age_s), symbol)
        for age_s, symbol in zip(ages_s, _SYMBOLS, strict=False)
        if age_s is not None
    ]
    axis = _axis_for(max(known)[0], interval_s)
    rows = [["-"] * _TIMELINE_WIDTH + [">"]]
    for age_s, symbol in known:
        column = _column_of(axis, age_s)
        if (row := next((row for row in rows if row[column] in "- "), None)) is None:
            rows.append(row := [" "] * _TIMELINE_WIDTH)
        row[column] = symbol
    return "\n".join("  " + "".join(line).rstrip() for line in (*reversed(rows), _axis_labels(axis)))


def draw_device_timelines(backups: Sequence[BackupStatus], now: float, interval_s: float) -> str:
    """A row for each device that has backups, on one logarithmic axis of age."""
    axis = _axis_for(now - min(backup.time for backup in backups), interval_s)
    rows: dict[str, list[str]] = {}
    for backup in backups:
        row, column = (
            rows.setdefault(backup.device, ["-"] * _TIMELINE_WIDTH),
            _column_of(axis, now - backup.time),
        )
        applies = {
            "X": backup.damaged_entries,
            "!": backup.infected,
            "H": backup.held,
            "8": row[column] != "-",
        }
        row[column] = next(mark for mark in _MARKS if applies.get(mark, True) or mark == row[column])
    labels = _row_labels(rows)
    width = max(map(len, labels.values()))
    lines = [f"{labels[name]:{width}}  {''.join(row)}>" for name, row in sorted(rows.items())]
    lines.append(f"{'':{width}}  {_axis_labels(axis)}")
    drawn = {mark for row in rows.values() for mark in row}
    if drawn - {"-", "o"}:
        lines.append(
            f"{'':{width}}  "
            + "   ".join(f"{mark} {meaning}" for mark, meaning in reversed(_MARKS.items()) if mark in drawn)
        )
    return "\n".join(lines)


def _row_labels(names: Iterable[str]) -> dict[str, str]:
    """Paths lose the parts that they all share. What is still too long keeps its end."""
    parts = {name: printable(name).split("/") for name in names}
    shared = set.intersection(*map(set, parts.values()))
    own = {
        name: "/".join(part for part in path if part not in shared) or path[-1]
        for name, path in parts.items()
    }
    return {
        name: label if len(label) <= _LONGEST_ROW_LABEL else "…" + label[1 - _LONGEST_ROW_LABEL :]
        for name, label in own.items()
    }


def _axis_for(oldest_s: float, interval_s: float) -> AgeAxis:
    return AgeAxis(interval_s / 2, max(2 * interval_s, 1.15 * oldest_s))


def _column_of(axis: AgeAxis, age_s: float) -> int:
    return min(round(_TIMELINE_WIDTH * (1 - axis.place(age_s) / 100)), _TIMELINE_WIDTH - 1)


def _axis_labels(axis: AgeAxis) -> str:
    labels = " " * (_TIMELINE_WIDTH - 2) + "now"
    for place, label in axis.ticks():
        column = round(_TIMELINE_WIDTH * (1 - place / 100))
        labels = labels[:column] + label + labels[column + len(label) :]
    return labels


def _print_one_each(status: Status, interval_s: float) -> None:
    rows = []
    for symbol, device in zip(_SYMBOLS, status.devices, strict=False):
        made = format_minute(device.backup_time) if device.backup_time else _nothing_on(device)
        used = _size(device.used_bytes or device.size_bytes)
        rows.append(
            [
                symbol,
                device.name,
                made,
                _age(device.age_s),
                used,
                _size(_room_on(device)),
                _state_of(device, status),
            ]
        )
    print_table(["#", "DEVICE", "BACKUP", "AGE", "USED", "FREE", "STATE"], rows, right=(3, 4, 5))
    if status.backups:
        click.echo("\n" + draw_timeline([device.age_s for device in status.devices], interval_s) + "\n")


def _print_several_each(status: Status, interval_s: float) -> None:
    rows = []
    for device in status.devices:
        oldest_s = max(
            (status.time - backup.time for backup in status.backups if backup.device == device.name),
            default=None,
        )
        is_known = device.backup_count or device.seen_at
        count = f"{device.backup_count if is_known else '?'} of {device.max_backups}"
        sizes = _size(device.used_bytes), _size(_room_on(device))
        rows.append(
            [device.name, count, _age(device.age_s), _age(oldest_s), *sizes, _state_of(device, status)]
        )
    print_table(["DEVICE", "BACKUPS", "NEWEST", "OLDEST", "USED", "FREE", "STATE"], rows, right=range(1, 6))
    if status.backups:
        click.echo("\n" + draw_device_timelines(status.backups, status.time, interval_s) + "\n")


def _nothing_on(device: DeviceStatus) -> str:
    return "empty" if device.presence == "present" else "unknown"


def _age(age_s: float | None) -> str:
    return "" if age_s is None else format_duration(age_s) if age_s > -1 else "future"


def _size(size: int | None) -> str:
    return "" if size is None else format_size(size)


def _room_on(device: DeviceStatus) -> int | None:
    """What is free on its disk, or what is left of its max_size if that is less."""
    left = None if device.max_size is None else max(0, device.max_size - (device.used_bytes or 0))
    return min((room for room in (device.free_bytes, left) if room is not None), default=None)


def _state_of(device: DeviceStatus, status: Status) -> str:
    states: list[str] = [device.presence]
    if device.presence == "absent" and device.seen_at:
        states = [f"absent, seen {_age(max(0, status.time - device.seen_at)).split()[0]} ago"]
    if device.held and (status.has_one_each or not device.backup_count):
        until = f" until {format_time(device.held_until)}" if device.held_until else ""
        states.append(f"held{until} ({device.hold_reason})")
    if device.damaged_entries:
        states.append("DAMAGED")
    if device.infected_backups:
        states.append("INFECTED" if device.backup_count == 1 else f"{device.infected_backups} INFECTED")
    return ", ".join(states)


def _print_scenarios(status: Status) -> None:
    rows = []
    for case in status.scenarios:
        if case.backup_time is None or case.total_loss_s is None or case.avoidable_loss_s is None:
            rows.append([f"{case.infected_ago} ago", "no backup", "everything", ""])
        else:
            backup = (
                f"{case.device if status.has_one_each else case.backup} of {format_minute(case.backup_time)}"
            )
            losses = format_duration(case.total_loss_s), format_duration(case.avoidable_loss_s)
            rows.append([f"{case.infected_ago} ago", backup, *losses])
    print_table(["IF INFECTED", "YOU GET", "YOU LOSE", "OF THAT, CLEAN WORK"], rows)


def _describe_next(step: Planned, status: Status) -> str:
    if step.device is None:
        return f"none: {step.reason}"
    when = (
        f"at {format_time(step.time)} (in {format_duration(step.time - status.time)})"
        if step.time > status.time + 1
        else "now"
    )
    drops = (
        ""
        if status.has_one_each or not step.drops
        else f", in place of {' and '.join(str(drop.id) for drop in step.drops)}"
    )
    return f"{step.device} {when}{drops}: {step.reason}"


def _print_plan(status: Status) -> None:
    lines = []
    if running := status.running:
        since = format_duration(status.time - running.started)
        lines.append(("Running", f"a backup onto {running.device or ''}, for {since}"))
    else:
        lines.append(("Next", _describe_next(status.next, status)))
    if status.bring_next:
        lines.append(("Bring", f"{status.bring_next} next, at the next swap of disks"))
    lines += [("Policy", status.policy), ("Daemon", "running" if status.daemon_running else "not running")]
    if status.looked_at is not None:
        lines.append(("Looked", f"at the devices {format_duration(status.time - status.looked_at)} ago"))
    limits = [f"{device.name} {limit}" for device in status.devices for limit in device.limits]
    lines += (("Note", note) for note in (*status.notes, *limits))
    for label, text in lines:
        print_wrapped(text, f"{label + ':':9}", indent=9)
