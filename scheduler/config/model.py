"""A valid config. Every local path is absolute and normalised, and every default is filled in."""

from dataclasses import dataclass, field
from typing import Literal

from policies.model import DAY_S, Settings


@dataclass(frozen=True)
class Location:
    """A directory, here or on another machine."""

    transport: Literal["local", "ssh", "daemon"]
    path: str  # For a daemon it starts with the module. No trailing slash, except for "/".
    host: str = ""  # An IPv6 address has no brackets.
    user: str | None = None
    port: int | None = None
    ssh_key: str | None = None
    known_hosts: str | None = None
    password_file: str | None = None

    def __str__(self) -> str:
        if self.transport == "local":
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
    checksum: bool = True  # Pull mode: read every file at the far end, not just sizes and times.
    bandwidth_limit: int | None = None  # Pull mode: bytes per second.


@dataclass(frozen=True)
class Device:
    name: str
    location: Location
    in_place: bool = False
    fake_super: bool = False
    bandwidth_limit: int | None = None  # Bytes per second.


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
    scrambled_share: float = 0.02  # Of the last backup's files, as are the next two.
    renamed_share: float = 0.10
    deleted_share: float = 0.50
    min_files: int = 10  # Fewer affected files than this never raise suspicion.
    sample_size: int = 200
    canaries: tuple[str, ...] = ()  # Paths inside a backup.


@dataclass(frozen=True)
class Monitoring:
    metrics_file: str | None = None
    metrics_port: int | None = None
    ping_url: str | None = field(default=None, repr=False)
    notify: tuple[str, ...] = field(default=(), repr=False)  # Apprise URLs. They and `ping_url` are secrets.


@dataclass(frozen=True)
class Config:
    path: str
    sources: tuple[Source, ...]
    devices: tuple[Device, ...]
    state_dir: str
    exclude: tuple[str, ...] = ()
    cross_mounts: bool = True  # False: name other filesystems inside a source as skipped.
    policy: Settings = Settings()  # The file's `schedule` and `policy` sections.
    verify_interval_s: float | None = 30 * DAY_S
    stall_timeout_s: float = 900.0
    hooks: Hooks = Hooks()
    guard: Guard = Guard()
    monitoring: Monitoring = Monitoring()
