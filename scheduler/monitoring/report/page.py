"""The report's data, and its sections from top to bottom."""

import socket
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from importlib.resources import files

from scheduler.job import Job
from scheduler.journal import recent_runs
from scheduler.monitoring.report.charts import age_axis, draw_losses, draw_timeline
from scheduler.monitoring.report.markup import Html, table, tag
from scheduler.monitoring.status import DeviceStatus, Planned, Scenario, Status, build_status, coming_plan
from scheduler.state.records import Run
from scheduler.text import count_of, format_duration, format_size, format_time

_PLANNED_STEPS = 8
_RUNS_SHOWN, _RUNS_KEPT = 12, 200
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


def gather_report(job: Job) -> Report:
    plan, runs = coming_plan(job, _PLANNED_STEPS), recent_runs(job, _RUNS_KEPT)
    return Report(socket.gethostname(), job.usual_interval_s, build_status(job), plan, runs)


def render_report(report: Report) -> str:
    status, title = report.status, f"Backups of {report.host}"
    zone = datetime.fromtimestamp(status.time).astimezone().tzname()
    style = Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    body = tag(
        "body",
        tag("h1", title),
        _aside(f"{format_time(status.time)} {zone} · {status.config}"),
        _health(status),
        *_backups(report),
        _devices(status),
        _plan(report),
        _history(report.runs),
    )
    head = tag("head", _HEAD, tag("title", f"{status.health.upper()}: {title}"), tag("style", style))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _health(status: Status) -> Html:
    findings = [(it.severity, it.message, it.hint) for it in status.problems] or [("ok", status.summary, "")]
    banners = (
        tag("p", tag("strong", severity.upper()), " ", message, _small(hint), class_=f"banner {severity}")
        for severity, message, hint in findings
    )
    ages_s = [it.age_s for it in status.devices if it.age_s is not None]
    figures = {
        "Newest backup": format_duration(min(ages_s)) if ages_s else "none",
        "Oldest backup": format_duration(max(ages_s)) if ages_s else "none",
        "Expected loss": format_duration(status.expected_loss_s) if ages_s else "everything",
        "Chance of no clean backup": f"{status.no_clean_backup:.1%}",
    }
    tiles = (tag("div", tag("dt", name), tag("dd", value)) for name, value in figures.items())
    meaning = (
        "For an infection noticed now: the expected loss is the time from the last clean backup to the "
        "infection, with a penalty for having none."
    )
    return tag("section", *banners, tag("dl", *tiles), _aside(meaning), id="health")


def _backups(report: Report) -> Iterator[Html]:
    status = report.status
    if all(device.age_s is None for device in status.devices):
        return
    axis = age_axis(status, report.usual_interval_s)
    yield _section("Timeline", _aside("The age of each device's backup."), draw_timeline(status, axis))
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
        table(("If infected", "You get", "You lose", "Avoidable"), map(_scenario_row, status.scenarios)),
    )


def _scenario_row(it: Scenario) -> tuple[str, ...]:
    if it.device is None or it.total_loss_s is None or it.avoidable_loss_s is None:
        return f"{it.infected_ago} ago", "no backup", "everything", ""
    losses = format_duration(it.total_loss_s), format_duration(it.avoidable_loss_s)
    return f"{it.infected_ago} ago", it.device, *losses


def _devices(status: Status) -> Html:
    header = ("Device", "Backup", "Size", "Free", "Verified", "State")
    return _section("Devices", table(header, map(_device_row, status.devices)))


def _device_row(device: DeviceStatus) -> tuple[str, ...]:
    states = [_badge(device.presence, "ok" if device.presence == "present" else "warning")]
    if device.damaged_entries:
        states.append(_badge("damaged", "critical"))
    if device.held:
        until = f" until {format_time(device.held_until)}" if device.held_until else ""
        states += [_badge("held", "unknown"), _small(f"{device.hold_reason}{until}")]
    return (
        tag("span", device.name, _small(device.location if device.location != device.name else "")),
        _moment(device.backup_time) or ("empty" if device.presence == "present" else "unknown"),
        *("" if size is None else format_size(size) for size in (device.size_bytes, device.free_bytes)),
        _moment(device.verified_at),
        tag("span", *states, *map(_small, device.limits)),
    )


def _plan(report: Report) -> Html:
    status = report.status
    notes = [
        f"Policy: {status.policy}. The daemon is {'running' if status.daemon_running else 'not running'}."
    ]
    if status.evidence:
        notes.append("The guard has stopped all backups: this plan begins with `backupd resume`.")
    rows = (
        (_moment(it.time), it.device or (f"attach {it.attach}" if it.attach else "none"), it.reason)
        for it in report.plan
    )
    return _section("Coming plan", *map(_aside, notes + status.notes), table(("When", "Device", "Why"), rows))


def _history(runs: list[Run]) -> Html:
    if not runs:
        return _section("History", _aside("No runs yet."))
    header = ("Started", "Run", "Outcome", "Took", "Details")
    parts = [table(header, map(_run_row, runs[:_RUNS_SHOWN]))]
    if earlier := runs[_RUNS_SHOWN:]:
        summary = tag("summary", count_of(len(earlier), "earlier run"))
        parts.append(tag("details", summary, table(header, map(_run_row, earlier))))
    return _section("History", *parts)


def _run_row(run: Run) -> tuple[str, ...]:
    details = run.error
    if run.succeeded:
        copied = f"copied {count_of(run.copied_files, 'file')}, {format_size(run.copied_bytes)}"
        details = copied if run.kind == "backup" else f"checked {count_of(run.entries, 'entry', 'entries')}"
    return (
        _moment(run.started),
        f"{run.kind} {run.device or ''}",
        _badge(run.outcome, _SEVERITY_OF_OUTCOME.get(run.outcome, "warning")),
        "" if run.ended is None else format_duration(run.ended - run.started),
        tag("span", details, *map(_small, run.warnings)),
    )


def _section(title: str, *content: Html) -> Html:
    return tag("section", tag("h2", title), *content)


def _aside(text: str) -> Html:
    return tag("p", text, class_="aside")


def _small(text: str) -> Html:
    return tag("small", text) if text else Html()


def _badge(text: str, severity: str) -> Html:
    return tag("span", text, class_=f"badge {severity}")


def _moment(time: float | None) -> Html:
    return Html() if time is None else tag("time", format_time(time))
