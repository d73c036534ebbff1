"""From the values that were read to a Config: defaults, and the rules that tie keys together."""

import math
import os
from dataclasses import replace

from policies.model import DAY_S, Keep, Settings, Window
from scheduler.config.locations import is_within, parse_path
from scheduler.config.model import Config, Device, Guard, Hook, Hooks, Location, Monitoring, Source
from scheduler.config.overlaps import check_overlaps
from scheduler.config.problems import quoted
from scheduler.config.search import default_state_dir
from scheduler.config.shapes import Entry
from scheduler.config.values import machine_time_zone
from scheduler.text import format_duration

_TRANSPORTS_BY_KEY = {
    "port": ("ssh", "daemon"),
    "ssh_key": ("ssh",),
    "known_hosts": ("ssh",),
    "password_file": ("daemon",),
}
_TRANSPORT_WORDS = {"local": "a local path", "ssh": "ssh (host:path)", "daemon": "an rsync daemon"}


def build_config(top: Entry, path: str) -> Config:
    """The result means something only if no problem has been reported."""
    sources = [(entry, _build_source(entry)) for entry in _entries_with(top, "sources", "path")]
    devices = [(entry, _build_device(entry)) for entry in _entries_with(top, "devices", "path")]
    state_dir = top.get("state_dir") or default_state_dir(path)
    _check_names(devices)
    _check_pull_mode(sources, devices)
    check_overlaps(top, sources, devices, state_dir)
    verify_interval_s = top.get("verify_interval", Config.verify_interval_s)
    return Config(
        path=path,
        sources=tuple(source for _, source in sources),
        devices=tuple(device for _, device in devices),
        state_dir=state_dir,
        exclude=tuple(top.get("exclude", ())),
        cross_mounts=top.get("cross_mounts", Config.cross_mounts),
        policy=_build_settings(top.section("policy"), top.section("schedule"), len(top.get("devices", ()))),
        verify_interval_s=None if verify_interval_s == math.inf else verify_interval_s,
        stall_timeout_s=top.get("stall_timeout", Config.stall_timeout_s),
        hooks=_build_hooks(top.section("hooks")),
        guard=_build_guard(top.section("guard"), [source for _, source in sources]),
        monitoring=_build_monitoring(top.section("monitoring")),
    )


def _entries_with(parent: Entry, name: str, needed: str) -> list[Entry]:
    return [entry for entry in parent.get(name, ()) if entry and needed in entry.values]


def _build_location(entry: Entry) -> Location:
    location: Location = entry.get("path")
    given = {key: entry.get(key) for key in _TRANSPORTS_BY_KEY if key in entry.values}
    for key in given:
        if location.transport not in _TRANSPORTS_BY_KEY[key]:
            entry.complain(key, f"has no use with {_TRANSPORT_WORDS[location.transport]}; remove it")
    if location.port and given.get("port", location.port) != location.port:
        entry.complain("port", f"the path already names port {location.port}; keep one")
    return replace(location, **given)


def _build_source(entry: Entry) -> Source:
    location = _build_location(entry)
    if location.transport == "local":
        for key in ("store_as", "checksum", "bandwidth_limit"):
            if key in entry.values:
                entry.complain(key, "is only for a remote source; remove it")
    return Source(
        location,
        stored_as=entry.get("store_as") or parse_path("/" + location.path.lstrip("/"), "/"),
        allow_empty=entry.get("allow_empty", Source.allow_empty),
        checksum=entry.get("checksum", Source.checksum),
        bandwidth_limit=entry.get("bandwidth_limit"),
    )


def _build_device(entry: Entry) -> Device:
    location = _build_location(entry)
    return Device(
        name=entry.get("name") or str(location),
        location=location,
        in_place=entry.get("overwrite") == "in-place",
        fake_super=entry.get("fake_super", Device.fake_super),
        bandwidth_limit=entry.get("bandwidth_limit"),
    )


def _check_names(devices: list[tuple[Entry, Device]]) -> None:
    seen: dict[str, tuple[Entry, Device]] = {}
    for entry, device in devices:
        first_entry, first = seen.setdefault(device.name, (entry, device))
        if first is not device and first.location != device.location:
            entry.complain("name", f"{first_entry.key} is called {quoted(device.name)} too; name each apart")


def _check_pull_mode(sources: list[tuple[Entry, Source]], devices: list[tuple[Entry, Device]]) -> None:
    remote = next((entry for entry, source in sources if source.location.transport != "local"), None)
    for entry, device in devices:
        if remote and device.location.transport != "local":
            entry.complain(
                "", f"must be local, because {remote.key} is remote; run backupd where the devices are"
            )


def _build_settings(policy: Entry, schedule: Entry, device_count: int) -> Settings:
    name = policy.get("name", Settings.name)
    objective = policy.get("objective", "discrepancy" if name == "worst-case" else Settings.objective)
    if name == "worst-case" and objective != "discrepancy":
        policy.complain("objective", "the worst-case policy serves only discrepancy; remove this line")
    for key, owner in (("keep", "calendar"), ("weights", "learned")):
        if key in policy.values and name != owner and not policy.is_bad("name"):
            policy.complain(key, f'only the {owner} policy uses it; set "name: {owner}", or remove it')
    if objective == "discrepancy" and "max_interval" in schedule.values and device_count == 2:
        schedule.complain(
            "max_interval",
            "with the discrepancy objective it takes a device for a fresh copy, so it needs 3 or more; "
            "add a device, or remove this line",
        )
    min_interval_s, max_interval_s = _build_intervals(schedule, objective)
    for key in ("horizon", "typical_dwell"):
        if policy.get(key, math.inf) < min(min_interval_s, 3600) and not schedule.is_bad("max_interval"):
            policy.complain(key, "is shorter than the time between backups; m is minutes and mo is months")
    return Settings(
        name=name,
        objective=objective,
        min_interval_s=min_interval_s,
        max_interval_s=max_interval_s,
        horizon_s=policy.get("horizon", Settings.horizon_s),
        typical_dwell_s=policy.get("typical_dwell", Settings.typical_dwell_s),
        keep=_build_keep(policy.section("keep"), device_count),
        weights=policy.get("weights"),
        window=_build_window(schedule),
    )


def _build_intervals(schedule: Entry, objective: str) -> tuple[float, float | None]:
    shortest, longest = schedule.get("min_interval"), schedule.get("max_interval")
    if longest is None and objective != "discrepancy":
        longest = max(DAY_S, shortest or 0)
    elif longest and shortest and shortest > longest:
        schedule.complain(
            "min_interval",
            f"{format_duration(shortest)} is longer than max_interval, {format_duration(longest)}; swap them",
        )
    return shortest or (longest or DAY_S) / 2, longest


def _build_keep(keep: Entry, device_count: int) -> Keep | None:
    if not keep.values:
        return None
    if not any(keep.values.values()) and len(keep.values) == len(keep.lines):
        keep.complain("", "keeps nothing; give one period a count above 0")
    elif (total := sum(keep.values.values())) > device_count > 1:
        keep.complain("", f"keeps {total} backups, but there are {device_count} devices; lower the counts")
    return Keep(**keep.values)


def _build_window(schedule: Entry) -> Window | None:
    if "window" not in schedule.values and "weekdays" not in schedule.values:
        return None
    try:
        time_zone = schedule.get("time_zone") or machine_time_zone()
    except ValueError as error:
        schedule.complain("time_zone", str(error))
        return None
    start_minute, end_minute = schedule.get("window", (0, 0))
    weekdays = frozenset(day for days in schedule.get("weekdays", ()) for day in days or ())
    return Window(start_minute, end_minute, weekdays or Window.weekdays, time_zone)


def _build_hooks(hooks: Entry) -> Hooks:
    def build(entry: Entry) -> Hook:
        return Hook(tuple(entry.get("command")), entry.get("timeout", Hook.timeout_s))

    return Hooks(**{when: tuple(map(build, _entries_with(hooks, when, "command"))) for when in hooks.values})


def _build_guard(guard: Entry, sources: list[Source]) -> Guard:
    for canary in filter(None, guard.get("canaries", ())):
        if sources and not any(is_within(os.path.dirname(canary), source.stored_as) for source in sources):
            guard.complain("canaries", f"{quoted(canary)} is not inside a source; give its path in a backup")
    return replace(Guard(**guard.values), canaries=tuple(guard.get("canaries", ())))


def _build_monitoring(monitoring: Entry) -> Monitoring:
    return replace(Monitoring(**monitoring.values), notify=tuple(monitoring.get("notify", ())))
