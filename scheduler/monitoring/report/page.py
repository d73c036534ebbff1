"""The report's data, and its sections from top to bottom."""

import socket
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib.resources import files

from scheduler.job import Job
from scheduler.journal import recent_runs
from scheduler.monitoring.infected_plan import plan_with_marks
from scheduler.monitoring.plan import Planned
from scheduler.monitoring.report.charts import age_axis, draw_losses, draw_timeline
from scheduler.monitoring.report.loss import loss_with_clean_backup_s
from scheduler.monitoring.report.markup import Html, prose, table, tag
from scheduler.monitoring.status import (
    BackupStatus,
    DeviceStatus,
    Scenario,
    Status,
    build_status,
)
from scheduler.state.records import Run
from scheduler.text import count_of, format_duration, format_minute, format_size, format_time

_PLANNED_STEPS = 8
_BACKUPS_SHOWN = 30
_RUNS_SHOWN = 12
_RUNS_KEPT = 200
_SEVERITY_OF_OUTCOME = {"ok": "ok", "failed": "critical", "blocked": "critical", "running": "unknown"}
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
)


@dataclass(frozen=True)
class Report:
    host: str
    usual_interval_s: float
    status: Status
    plan: list[Planned]
    runs: list[Run]  # Newest first.
    loss_with_clean_backup_s: float | None  # Unlike the status's figure, it has no penalty for having none.


def gather_report(job: Job) -> Report:
    status = build_status(job)
    ages_s = [status.time - one.time for one in status.backups if not (one.damaged_entries or one.infected)]
    loss_s = loss_with_clean_backup_s(ages_s, job.config.policy)
    if job.is_without_config:
        host = next(
            seen.marker.identity.host for seen in map(job.last_seen, job.config.devices) if seen.marker
        )
        return Report(host, job.usual_interval_s, status, [], [], loss_s)
    plan, runs = plan_with_marks(job, _PLANNED_STEPS), recent_runs(job, _RUNS_KEPT)
    return Report(socket.gethostname(), job.usual_interval_s, status, plan, runs, loss_s)


def render_report(report: Report) -> str:
    status, title = report.status, f"Backups of {report.host}"
    zone = datetime.fromtimestamp(status.time).astimezone().tzname()
    style = Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    body = tag(
        "body",
        tag("h1", title),
        _aside(f"{format_time(status.time)} {zone} · {status.config or 'read from the devices alone'}"),
        _health(report),
        *_backups(report),
        _devices(status),
        _every_backup(status),
        *(() if status.is_without_config else (_plan(report), _history(report.runs))),
    )
    head = tag("head", _HEAD, tag("title", f"{status.health.upper()}: {title}"), tag("style", style))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _health(report: Report) -> Html:
    status = report.status
    findings = [(problem.severity, problem.message, problem.hint) for problem in status.problems] or [
        ("ok", status.summary, "")
    ]
    banners = (
        tag(
            "p",
            tag("strong", severity.upper()),
            " ",
            *prose(message),
            _small(hint),
            class_=f"banner {severity}",
        )
        for severity, message, hint in findings
    )
    ages_s = [status.time - backup.time for backup in status.backups]
    loss_s = report.loss_with_clean_backup_s
    figures = {
        "Newest backup": format_duration(min(ages_s)) if ages_s else "none",
        "Oldest backup": format_duration(max(ages_s)) if ages_s else "none",
        "Expected loss": "everything" if loss_s is None else format_duration(loss_s),
        "Chance of no clean backup": f"{status.no_clean_backup:.1%}",
    }
    tiles = (tag("div", tag("dt", name), tag("dd", value)) for name, value in figures.items())
    meaning = (
        "For an infection noticed now, the expected loss is the time from the last clean backup to "
        "the infection, if there is such a backup. The chance that there is none falls as the backups age."
    )
    return tag("section", *banners, tag("dl", *tiles), _aside(meaning), id="health")


def _backups(report: Report) -> Iterator[Html]:
    status = report.status
    if not status.backups:
        return
    axis = age_axis(status, report.usual_interval_s)
    yield _section(
        "Timeline",
        _aside("The age of each backup. Held ones are violet, damaged ones red, and infected ones square."),
        draw_timeline(status, axis),
    )
    keys = {
        "avoidable": "avoidable: from before the infection",
        "unavoidable": "since the infection",
        "lost": "everything: no clean backup",
    }
    yield _section(
        "Loss by time of infection",
        _aside("Across: how long ago the infection came. Up: the span of changes that a restore loses."),
        draw_losses(status, axis),
        tag("ul", *(tag("li", meaning, class_=key) for key, meaning in keys.items()), class_="legend"),
        table(
            ("If infected", "You get", "You lose", "Avoidable"),
            (_scenario_row(case, status) for case in status.scenarios),
        ),
    )


def _scenario_row(case: Scenario, status: Status) -> tuple[str, ...]:
    if case.device is None or case.total_loss_s is None or case.avoidable_loss_s is None:
        return f"{case.infected_ago} ago", "no backup", "everything", ""
    losses = format_duration(case.total_loss_s), format_duration(case.avoidable_loss_s)
    backup = case.device if status.has_one_each else f"{case.backup} on {case.device}"
    return f"{case.infected_ago} ago", backup, *losses


def _devices(status: Status) -> Html:
    header = ("Device", "Backups", "Newest", "Used", "Free", "Verified", "State")
    return _section("Devices", table(header, map(_device_row, status.devices)))


def _device_row(device: DeviceStatus) -> tuple[str, ...]:
    states = [_badge(device.presence, "ok" if device.presence == "present" else "warning")]
    if device.presence == "absent" and device.seen_at:
        states.append(_small(f"last seen {format_minute(device.seen_at)}"))
    if device.damaged_entries:
        states.append(_badge("damaged", "critical"))
    if device.infected_backups:
        states.append(_badge(f"{device.infected_backups} infected", "warning"))
    if device.held and not device.backup_count:
        states += _hold_badge(device.hold_reason, device.held_until)
    bound = _small(f"of {format_size(device.max_size)}" if device.max_size else "")
    return (
        tag("span", device.name, _small(device.location if device.location != device.name else "")),
        f"{device.backup_count} of {device.max_backups}",
        _moment(device.backup_time) or ("empty" if device.presence == "present" else "unknown"),
        tag("span", format_size(device.used_bytes), bound) if device.used_bytes else "",
        _size(device.free_bytes),
        _moment(device.verified_at),
        tag("span", *states, *map(_small, device.limits)),
    )


def _every_backup(status: Status) -> Html:
    if not status.backups:
        return Html()
    header = ("Backup", "Time", "Age", "Device", "Size", "Unique", "State")
    rows = [_backup_row(backup, status.time) for backup in reversed(status.backups)]
    meaning = _aside("Newest first. Unique is what no other backup on its device shares.")
    return _section("Backups", meaning, *_folded_table(header, rows, _BACKUPS_SHOWN, "earlier backup"))


def _backup_row(backup: BackupStatus, now: float) -> tuple[str, ...]:
    states = [_badge("damaged", "critical")] if backup.damaged_entries else []
    if backup.infected:
        states += [_badge("infected", "warning"), tag("small", backup.infected_reason or "")]
    states += _hold_badge(backup.hold_reason, backup.held_until) if backup.held else []
    return (
        tag("code", backup.id),
        _moment(backup.time),
        format_duration(now - backup.time) if backup.time <= now + 1 else "future",
        backup.device,
        _size(backup.size),
        _size(backup.unique_bytes),
        tag("span", *states) if states else "",
    )


def _hold_badge(reason: str | None, until: float | None) -> list[Html]:
    return [
        _badge("held", "unknown"),
        tag("small", f"{reason}{f' until {format_time(until)}' if until else ''}"),
    ]


def _size(size: int | None) -> str:
    return "" if size is None else format_size(size)


def _folded_table(header: Sequence[str], rows: list[tuple[str, ...]], shown: int, noun: str) -> list[Html]:
    """Rows beyond the first few are folded away."""
    parts = [table(header, rows[:shown])]
    if rest := rows[shown:]:
        parts.append(tag("details", tag("summary", count_of(len(rest), noun)), table(header, rest)))
    return parts


def _plan(report: Report) -> Html:
    status = report.status
    notes = [
        f"Policy: {status.policy}. The daemon is {'running' if status.daemon_running else 'not running'}."
    ]
    if status.evidence:
        notes.append("The guard has stopped all backups: this plan begins with `backupd resume`.")
    if status.bring_next:
        notes.append(f"Bring {status.bring_next} next, at the next swap of disks.")
    rows = (
        (
            _moment(step.time),
            step.device or (f"attach {step.attach}" if step.attach else "none"),
            ", ".join(drop.id or f"that of {format_minute(drop.time)}" for drop in step.drops),
            step.reason,
        )
        for step in report.plan
    )
    header = ("When", "Device", "Drops", "Why")
    return _section("Coming plan", *map(_aside, notes + status.notes), table(header, rows))


def _history(runs: list[Run]) -> Html:
    if not runs:
        return _section("History", _aside("No runs yet."))
    header = ("Started", "Run", "Outcome", "Took", "Details")
    return _section("History", *_folded_table(header, list(map(_run_row, runs)), _RUNS_SHOWN, "earlier run"))


def _run_row(run: Run) -> tuple[str, ...]:
    details = run.error
    if run.succeeded:
        copied = f"copied {count_of(run.copied_files, 'file')}, {format_size(run.copied_bytes)}"
        details = copied if run.kind == "backup" else f"checked {count_of(run.entries, 'entry', 'entries')}"
    if run.backup:
        details = f"{run.backup}: {details}"
    if run.dropped:
        details += f"; dropped {', '.join(run.dropped)}"
    return (
        _moment(run.started),
        f"{run.kind} {run.device or ''}",
        _badge(run.outcome, _SEVERITY_OF_OUTCOME.get(run.outcome, "warning")),
        "" if run.ended is None else format_duration(run.ended - run.started),
        tag("span", *prose(details), *map(_small, run.warnings)),
    )


def _section(title: str, *content: Html) -> Html:
    return tag("section", tag("h2", title), *content)


def _aside(text: str) -> Html:
    return tag("p", *prose(text), class_="aside")


def _small(text: str) -> Html:
    return tag("small", *prose(text)) if text else Html()


def _badge(text: str, severity: str) -> Html:
    return tag("span", text, class_=f"badge {severity}")


def _moment(time: float | None) -> Html:
    return Html() if time is None else tag("time", format_time(time))
