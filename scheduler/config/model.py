"""A valid config. Every local path is absolute and normalised, and every default is filled in."""

from dataclasses import dataclass, field
from typing import Literal

from policies.model import DAY_S, Settings

CONDITIONS = ("mains", "unmetered")


@dataclass(frozen=True)
class Location:
    """A directory, here or on another machine. That of a local source may also be a file or a glob."""

    transport: Literal["local", "ssh", "daemon", "service"]  # Only restic reaches a service, such as S3.
    path: str  # A daemon's path starts with the module. Only "/" ends in a slash.
    host: str = ""  # An IPv6 address has no brackets.
    user: str | None = None
    port: int | None = None
    ssh_key: str | None = None
    known_hosts: str | None = None
    password_file: str | None = None
    restic: str | None = None  # The repository as restic takes it, if this is one.
    env_file: str | None = None
    restic_options: tuple[str, ...] = ()

    @property
    def is_local(self) -> bool:
        return self.transport == "local"

    def __str__(self) -> str:
        if self.restic:
            return self.restic
        if self.is_local:
            return self.path
        host = f"[{self.host}]" if ":" in self.host else self.host
        login = f"{self.user}@{host}" if self.user else host
        if self.transport == "ssh":
            return f"{login}:{self.path}"
        return f"rsync://{login}{f':{self.port}' if self.port else ''}/{self.path}"


@dataclass(frozen=True)
class Source:
    location: Location
    stored_as: str  # Its absolute path inside a backup. For a local source, its own path.
    allow_empty: bool = False
    checksum: bool = True  # A pull reads every file at the far end, not just sizes and times.
    bandwidth_limit: int | None = None  # A pull moves at most this many bytes per second.


@dataclass(frozen=True)
class Device:
    name: str
    location: Location
    in_place: bool = False  # It has an effect only while the device holds at most one backup.
    fake_super: bool = False
    bandwidth_limit: int | None = None  # The limit is in bytes per second.
    max_backups: int | None = None  # Its own key, or else the top level's. None means one.
    max_size: int | None = None  # The limit is in bytes.
    max_absence_s: float | None = None  # None leaves it to the number of devices that are away.
    prune_interval_s: float = 7 * DAY_S  # It is for a restic repository.


@dataclass(frozen=True)
class Hook:
    command: tuple[str, ...]  # A string in the file becomes ("/bin/sh", "-c", string).
    timeout_s: float = 3600.0


@dataclass(frozen=True)
class Hooks:
    before: tuple[Hook, ...] = ()
    after: tuple[Hook, ...] = ()
    on_failure: tuple[Hook, ...] = ()


@dataclass(frozen=True)
class Guard:
    enabled: bool = True
    scrambled_share: float = 0.02  # Each share is of the files in the last backup.
    renamed_share: float = 0.10
    deleted_share: float = 0.50
    min_files: int = 10  # Fewer affected files than this never raise suspicion.
    sample_size: int = 200
    canaries: tuple[str, ...] = ()  # Each is a path inside a backup.


@dataclass(frozen=True)
class Monitoring:
    metrics_file: str | None = None
    metrics_port: int | None = None
    ping_url: str | None = field(default=None, repr=False)
    notify: tuple[str, ...] = field(default=(), repr=False)  # Apprise URLs. They and `ping_url` are secrets.


@dataclass(frozen=True)
class Waiting:
    conditions: tuple[str, ...]  # Each is one of CONDITIONS.
    max_age_s: float  # Once the newest backup is this old, the conditions count no more.


@dataclass(frozen=True)
class Config:
    path: str
    sources: tuple[Source, ...]
    devices: tuple[Device, ...]
    state_dir: str
    exclude: tuple[str, ...] = ()
    cross_mounts: bool = True  # If false, other filesystems inside a source are named as skipped.
    policy: Settings = Settings()  # The file's `schedule` and `policy` sections.
    verify_interval_s: float | None = 30 * DAY_S
    stall_timeout_s: float = 900.0
    hooks: Hooks = Hooks()
    guard: Guard = Guard()
    monitoring: Monitoring = Monitoring()
    include: tuple[str, ...] = ()  # These outrank `exclude` and the four keys below.
    exclude_from: tuple[str, ...] = ()  # Only a scan reads these files, so a restore can do without them.
    exclude_caches: bool = False
    exclude_if_present: tuple[str, ...] = ()
    exclude_larger_than: int | None = None  # The limit is in bytes.
    waiting: Waiting | None = None
    keep_awake: bool = True
    file_content: bytes = field(default=b"", repr=False, compare=False)  # It includes the secrets.
