"""Pull mode: a remote source is first mirrored into the state directory, then treated as a local one.

That gives the guard real files to read and the scan real ctimes, and the network carries only what
changed since the last run, however old the backup being replaced is.
"""

import os
import stat
from contextlib import closing, suppress

from scheduler.backup.findings import Findings, Trouble
from scheduler.backup.roots import PULL_DIRECTORY, Root, Roots
from scheduler.config.model import Config, Source
from scheduler.devices.transports.rsync import EXACT_TIMES, Rsync
from scheduler.devices.transports.rsync_output import TransferError, judge
from scheduler.errors import BackupdError
from scheduler.system.files import remove_entry
from scheduler.system.process import Argv
from scheduler.system.pulse import Pulse

_MIRRORING = (
    "-aHAXS",
    EXACT_TIMES,
    "--numeric-ids",
    "--delete",
    "--delete-excluded",
    "--force",
    "--ignore-errors",
)


def pull_sources(config: Config, roots: Roots, pulse: Pulse, findings: Findings) -> None:
    mirrors = os.fsencode(os.path.join(config.state_dir, PULL_DIRECTORY))
    with suppress(FileNotFoundError):
        for name in os.listdir(mirrors):
            if all(root.prefix != mirrors + b"/" + name for root in roots.all):
                remove_entry(mirrors + b"/" + name, beat=pulse.beat)
    for root in roots.all:
        if root.prefix:
            os.makedirs(mirrors, mode=0o700, exist_ok=True)
            _pull(config, root, pulse, findings)


def _pull(config: Config, root: Root, pulse: Pulse, findings: Findings) -> None:
    source = root.source
    pulse.step(f"pulling {source.location}")
    os.makedirs(root.live, exist_ok=True)
    _untie_hard_links(root.live, pulse)
    owners: set[bytes] = set()

    def on_line(line: bytes) -> None:
        pulse.beat(1)
        owners.add(line.rpartition(b"|")[2] if line.startswith((b".", b">", b"c", b"h")) else b"")

    with closing(Rsync(source.location, pulse, source.bandwidth_limit)) as rsync:
        arguments: Argv = [
            *_options(config, source),
            "-ii",
            "--out-format=%i|%U",
            rsync.url(),
            root.live + b"/",
        ]
        try:
            complaints = judge(f"pull {source.location}", *rsync.attempt(arguments, on_line))
        except TransferError as error:
            raise BackupdError(str(error), error.hint) from error  # No device is at fault.
    if os.geteuid() != 0 and any(it.isdigit() and int(it) != os.geteuid() for it in owners):
        findings.remark(
            f"the owners of the files in {source.location} are lost: keeping them takes root here"
        )
    for path in _kernel_directories(source):
        if os.path.isdir(root.live + os.fsencode(path)):
            findings.add(Trouble.OTHER_FILESYSTEM, path)
    for line in (*complaints.unreadable, *complaints.discarded):
        findings.add(Trouble.UNREADABLE, line, "an earlier copy may stand in for it")
    for line in complaints.attributes:
        findings.add(Trouble.ATTRIBUTES, line)


def _options(config: Config, source: Source) -> list[str]:
    patterns = [it for pattern in config.exclude if (it := _relative(pattern, source.stored_as))]
    patterns += (f"{path}/*" for path in _kernel_directories(source))
    switches = {"--checksum": source.checksum, "--one-file-system": not config.cross_mounts}
    return [
        *_MIRRORING,
        *(name for name, on in switches.items() if on),
        *(f"--filter=- {it}" for it in patterns),
    ]


def _kernel_directories(source: Source) -> tuple[str, ...]:
    """rsync cannot tell us a far end's types of filesystem, so for a whole machine we go by the names."""
    return ("/proc", "/sys") if source.location.path == "/" else ()


def _relative(pattern: str, stored_as: str) -> str | None:
    """rsync anchors at the source, we at the root. What is lost in translation the scan still excludes."""
    if not pattern.startswith("/"):
        return pattern
    top = stored_as.rstrip("/")
    return pattern[len(top) :] if pattern.startswith(top + "/") and pattern != top + "/" else None


def _untie_hard_links(top: bytes, pulse: Pulse) -> None:
    """Keep one name of each group: rsync ties links that exist at the source, but never unties any."""
    seen = set()
    for parent, directories, names in os.walk(top):
        pulse.beat()
        directories.sort()
        for name in sorted(names):
            found = os.lstat(path := parent + b"/" + name)
            if found.st_ino in seen:
                with suppress(PermissionError):
                    os.unlink(path)
            elif found.st_nlink > 1 and not stat.S_ISDIR(found.st_mode):
                seen.add(found.st_ino)
