"""From the values that were read to a Config: defaults, and the rules that tie keys together."""

import math
from dataclasses import replace

from policies.model import DAY_S, DISCREPANCY_ONLY, AlsoKeep, Keep, Settings, Window
from scheduler.config.capacity import check_capacity
from scheduler.config.locations import parse_path
from scheduler.config.model import Config, Device, Guard, Hook, Hooks, Location, Monitoring, Source, Waiting
from scheduler.config.overlaps import check_overlaps
from scheduler.config.problems import quoted
from scheduler.config.search import default_state_dir
from scheduler.config.shapes import Entry
from scheduler.config.values import machine_time_zone
from scheduler.config.wildcards import path_matches
from scheduler.text import format_duration

TRANSPORTS_BY_KEY = {
    "port": ("ssh", "daemon"),
    "ssh_key": ("ssh",),
    "known_hosts": ("ssh",),
    "password_file": ("daemon",),
}
_RESTIC_KEYS = ("env_file", "restic_options", "prune_interval")
_TRANSPORT_WORDS = {"local": "a local path", "ssh": "ssh (host:path)", "daemon": "an rsync daemon"}


def build_config(top: Entry, path: str) -> Config:
    """The result means something only if no problem has been reported."""
    sources = [(entry, _build_source(entry)) for entry in _entries_with(top, "sources", "path")]
    max_backups = top.get("max_backups")
    devices = [
        (entry, _build_device(entry, max_backups))
        for entry in _entries_with(top, "devices", "path", "restic")
    ]
    state_dir = top.get("state_dir") or default_state_dir(path)
    _check_names(devices)
    check_overlaps(top, sources, devices, state_dir)
    settings = _build_settings(top.section("policy"), top.section("schedule"))
    check_capacity(top, settings)
    _check_include(top)
    verify_interval_s = top.get("verify_interval", Config.verify_interval_s)
    return Config(
        path=path,
        sources=tuple(source for _, source in sources),
        devices=tuple(device for _, device in devices),
        state_dir=state_dir,
        exclude=tuple(top.get("exclude", ())),
        cross_mounts=top.get("cross_mounts", Config.cross_mounts),
        policy=settings,
        verify_interval_s=None if verify_interval_s == math.inf else verify_interval_s,
        stall_timeout_s=top.get("stall_timeout", Config.stall_timeout_s),
        hooks=_build_hooks(top.section("hooks")),
        guard=_build_guard(top.section("guard"), [source for _, source in sources]),
        monitoring=_build_monitoring(top.section("monitoring")),
        include=tuple(top.get("include", ())),
        exclude_from=tuple(top.get("exclude_from", ())),
        exclude_caches=top.get("exclude_caches", Config.exclude_caches),
        exclude_if_present=tuple(top.get("exclude_if_present", ())),
        exclude_larger_than=top.get("exclude_larger_than"),
        waiting=_build_waiting(top.section("schedule"), settings),
        keep_awake=top.section("schedule").get("keep_awake", Config.keep_awake),
    )


def _entries_with(parent: Entry, name: str, *any_of: str) -> list[Entry]:
    return [entry for entry in parent.get(name, ()) if entry and entry.values.keys() & any_of]


def _build_location(entry: Entry) -> Location:
    location: Location = entry.get("path")
    given = {key: entry.get(key) for key in TRANSPORTS_BY_KEY if key in entry.values}
    for key in given:
        if location.transport not in TRANSPORTS_BY_KEY[key]:
            entry.complain(key, f"has no use with {_TRANSPORT_WORDS[location.transport]}; remove it")
    if location.port and given.get("port", location.port) != location.port:
        entry.complain("port", f"the path already names port {location.port}; keep one")
    return replace(location, **given)


def _build_repository(entry: Entry) -> Location:
    location: Location = entry.get("restic")
    ssh = {key: entry.get(key) for key in ("port", "ssh_key", "known_hosts") if key in entry.values}
    for key in ("path", "overwrite", "fake_super", *(() if location.transport == "ssh" else ssh)):
        if key in entry.lines:
            entry.complain(key, "has no use with this restic repository; remove it")
    if "password_file" not in entry.lines:
        entry.complain("password_file", "missing; name the file that holds the repository's password")
    if location.path.startswith("s3:") and "env_file" not in entry.lines:
        entry.complain(
            "env_file", "missing; name a file with AWS_ACCESS_KEY_ID=… and AWS_SECRET_ACCESS_KEY=…"
        )
    return replace(
        location,
        password_file=entry.get("password_file"),
        env_file=entry.get("env_file"),
        restic_options=tuple(filter(None, entry.get("restic_options", ()))),
        **ssh,
    )


def _build_source(entry: Entry) -> Source:
    location = _build_location(entry)
    if location.is_local:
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


def _build_device(entry: Entry, default_max_backups: int | None) -> Device:
    location = _build_repository(entry) if "restic" in entry.values else _build_location(entry)
    for key in _RESTIC_KEYS if "restic" not in entry.lines else ():
        if key in entry.values:
            entry.complain(key, "is only for a restic repository; remove it")
    return Device(
        name=entry.get("name") or str(location),
        location=location,
        in_place=entry.get("overwrite") == "in-place",
        fake_super=entry.get("fake_super", Device.fake_super),
        bandwidth_limit=entry.get("bandwidth_limit"),
        max_backups=entry.get("max_backups", default_max_backups),
        max_size=entry.get("max_size"),
        max_absence_s=entry.get("max_absence"),
        prune_interval_s=entry.get("prune_interval", Device.prune_interval_s),
    )


def _check_names(devices: list[tuple[Entry, Device]]) -> None:
    seen: dict[str, tuple[Entry, Device]] = {}
    for entry, device in devices:
        first_entry, first = seen.setdefault(device.name, (entry, device))
        if first is not device and first.location != device.location:
            entry.complain("name", f"{first_entry.key} is called {quoted(device.name)} too; name each apart")


def _check_include(top: Entry) -> None:
    """Alone it would do nothing, and its author would believe that it narrows the sources."""
    excluding = (key for key in top.lines if key.startswith("exclude"))
    if top.get("include") and not any(top.get(key) or top.is_bad(key) for key in excluding):
        top.complain("include", 'only makes exceptions; to back up nothing else, add exclude: ["*"]')


def _build_waiting(schedule: Entry, settings: Settings) -> Waiting | None:
    conditions = tuple(dict.fromkeys(schedule.get("wait_for", ())))
    max_age_s = schedule.get("max_age", 2 * max(settings.max_interval_s or DAY_S, settings.min_interval_s))
    if "max_age" in schedule.values and "wait_for" not in schedule.lines:
        schedule.complain("max_age", "only limits wait_for; for the time between backups, set max_interval")
    elif conditions and max_age_s <= settings.min_interval_s:
        shortest = format_duration(settings.min_interval_s)
        schedule.complain("max_age", f"leaves no time to wait; make it longer than min_interval, {shortest}")
    return Waiting(conditions, max_age_s) if conditions else None


def _build_settings(policy: Entry, schedule: Entry) -> Settings:
    name = policy.get("name", Settings.name)
    objective = policy.get("objective", "discrepancy" if name in DISCREPANCY_ONLY else Settings.objective)
    if name in DISCREPANCY_ONLY and objective != "discrepancy":
        policy.complain("objective", f"the {name} policy serves only discrepancy; remove this line")
    for key, owner in (("keep", "calendar"), ("weights", "learned")):
        if key in policy.values and name != owner and not policy.is_bad("name"):
            policy.complain(key, f'only the {owner} policy uses it; set "name: {owner}", or remove it')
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
        keep=_build_keep(policy.section("keep")),
        weights=policy.get("weights"),
        window=_build_window(schedule),
        device_loss=policy.get("device_loss", Settings.device_loss),
        also_keep=AlsoKeep(**policy.section("also_keep").values),
    )


def _build_intervals(schedule: Entry, objective: str) -> tuple[float, float | None]:
    shortest = schedule.get("min_interval")
    longest = schedule.get("max_interval")
    if longest is None and objective != "discrepancy":
        longest = max(DAY_S, shortest or 0)
    elif longest and shortest and shortest > longest:
        schedule.complain(
            "min_interval",
            f"{format_duration(shortest)} is longer than max_interval, {format_duration(longest)}; swap them",
        )
    return shortest or (longest or DAY_S) / 2, longest


def _build_keep(keep: Entry) -> Keep | None:
    if not keep.values:
        return None
    if not any(keep.values.values()) and len(keep.values) == len(keep.lines):
        keep.complain("", "keeps nothing; give one period a count above 0")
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
        if sources and not any(_holds(source, canary) for source in sources):
            guard.complain("canaries", f"{quoted(canary)} is not inside a source; give its path in a backup")
    return replace(Guard(**guard.values), canaries=tuple(guard.get("canaries", ())))


def _holds(source: Source, path: str) -> bool:
    top = source.stored_as.rstrip("/")
    return path_matches("/".join(path.split("/")[: top.count("/") + 1]), top)


def _build_monitoring(monitoring: Entry) -> Monitoring:
    return replace(Monitoring(**monitoring.values), notify=tuple(monitoring.get("notify", ())))
