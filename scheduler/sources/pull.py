"""Pull mode: a remote source is first mirrored into the state directory, then treated as a local one.

That gives the guard real files to read and the scan real ctimes, and the network carries only what
changed since the last run, however old the backup being replaced is.
"""

import os
import re
import stat
from collections.abc import Callable, Sequence
from contextlib import closing, suppress

from scheduler.config.model import Config, Source
from scheduler.errors import BackupdError, TransferError
from scheduler.findings import Findings, Trouble
from scheduler.rsync.adapting import attempt_with_accepted
from scheduler.rsync.complaints import NAME_TOO_LONG, SURVIVED_BY_PULL, Complaints, judge, was_there
from scheduler.rsync.output import unescape
from scheduler.rsync.patterns import literal_pattern
from scheduler.rsync.runner import COMPARE_HASHES, EXACT_TIMES, Rsync
from scheduler.sources.pull_filters import filter_options, kernel_directories
from scheduler.sources.roots import PULL_DIRECTORY, Root, Roots
from scheduler.system.files import remove_entry
from scheduler.system.process import Argv
from scheduler.system.watchdog import StallWatchdog

PATH_MAX = 4096

_COMPARING = ("-lptgoD", EXACT_TIMES, "--numeric-ids")
_MIRRORING = ("-r", "--delete", "--delete-excluded", "--force", "--ignore-errors")
_OPTIONAL = {"-A": "ACLs", "-X": "extended attributes"}
_MOST_PULLS = 2  # Each may read every file, and on a busy machine something always vanishes.
_VANISHED = re.compile(
    rb'^(?:(?:file|directory) has vanished:|rsync: \[sender\] link_stat(?=.*\((?:2|20)\)$)) "(.*)"', re.M
)
_TOO_LARGE = re.compile(rb'^rsync: \[receiver\] \w+ failed on "(.*)": File too large \(27\)$', re.M)
# What is too deep for rsync lies in a directory that the scan names as nested too deeply.
SURVIVED = re.compile(f"{SURVIVED_BY_PULL.pattern}|^filename overflows max-path len")


def pull_sources(config: Config, roots: Roots, watchdog: StallWatchdog, findings: Findings) -> None:
    mirrors = os.fsencode(os.path.join(config.state_dir, PULL_DIRECTORY))
    with suppress(FileNotFoundError):
        for name in os.listdir(mirrors):
            if all(root.prefix != mirrors + b"/" + name for root in roots.all):
                remove_entry(mirrors + b"/" + name, beat=watchdog.beat)
    for root in roots.all:
        if root.prefix:
            os.makedirs(mirrors, mode=0o700, exist_ok=True)
            _pull(config, root, watchdog, findings)


def count_source_entries(source: Source, watchdog: StallWatchdog) -> int | None:
    """How many names a source holds at its top, or None if it does not exist. Nothing is copied."""
    lines: list[bytes] = []
    with closing(Rsync(source.location, watchdog)) as rsync:
        exit_code, stderr = rsync.attempt(["--list-only", "-d", rsync.url()], lines.append)
    return len(lines) - 1 if was_there(f"read {source.location}", exit_code, stderr) else None


def try_pull_options(source: Source, watchdog: StallWatchdog) -> None:
    """Raise if the far end refuses an option that a pull cannot do without. No file is read."""
    with closing(Rsync(source.location, watchdog)) as rsync:
        arguments = [*_comparing_options(source), "--list-only", "-d", "--exclude=*", rsync.url()]
        try:
            rsync.run(f"pull {source.location}", arguments)
        except TransferError as error:
            raise pull_failure(error) from error


def _comparing_options(source: Source) -> list[str]:
    return [*_COMPARING, *([COMPARE_HASHES] if source.checksum else [])]


def pull_failure(error: TransferError) -> BackupdError:
    """It is no TransferError, since no device is at fault."""
    if "Not a directory" in str(error):
        hint = "a remote source must be a directory: name the one above, and use `exclude` and `include`"
        return BackupdError(str(error), hint)
    if f"refuse {COMPARE_HASHES}" in str(error):
        return BackupdError(str(error), "allow it at the far end, or set `checksum: false` for this source")
    return BackupdError(str(error), error.hint)


def _pull(config: Config, root: Root, watchdog: StallWatchdog, findings: Findings) -> None:
    source = root.source
    watchdog.step(f"pulling {source.location}")
    os.makedirs(root.live, exist_ok=True)
    with closing(Rsync(source.location, watchdog, source.bandwidth_limit)) as rsync:
        try:
            _Pull(rsync, root, findings).run([*_MIRRORING, *filter_options(config, source)])
        except TransferError as error:
            raise pull_failure(error) from error
    for path in kernel_directories(source):
        if os.path.isdir(root.live + os.fsencode(path)):
            findings.add(Trouble.OTHER_FILESYSTEM, path)


class _Pull:
    def __init__(self, rsync: Rsync, root: Root, findings: Findings) -> None:
        self._rsync = rsync
        self._root = root
        self._findings = findings
        self._comparing = _comparing_options(root.source)
        self._ends: list[str | bytes] = [rsync.url(), root.live + b"/"]
        self._vanished: list[bytes] = []
        self._too_large: list[bytes] = []

    def run(self, options: Sequence[str]) -> None:
        """The mirror keeps its old copy of a file that vanishes once it is listed, until the next pull."""
        for _ in range(_MOST_PULLS):
            self._vanished.clear()
            _untie_hard_links(self._root.live, self._rsync.watchdog)
            self._mirror(options)
            if not self._vanished:
                return
        for path in self._vanished:
            self._findings.add(Trouble.VANISHED, path, "an earlier copy may stand in for it")

    def _mirror(self, options: Sequence[str]) -> None:
        """rsync ties all names that show one inode number, and at some far ends unrelated files do."""
        waiting = [self._transfer(["-H", *options], None)]
        top = os.stat(self._root.live)
        while waiting:
            for wrong in self._differing(tied := waiting.pop()):
                for path in wrong:
                    with suppress(PermissionError):  # In a read-only directory, rsync replaces it.
                        os.unlink(self._root.live + path)
                # Fewer names may belong together. If they are no fewer, each becomes a file of its own.
                waiting.append(self._transfer(["-IH" if len(wrong) < len(tied) else "-I"], wrong))
                os.utime(self._root.live, ns=(top.st_atime_ns, top.st_mtime_ns))

    def _transfer(self, options: Sequence[str], paths: list[bytes] | None) -> list[bytes]:
        """Return the paths that were tied to others. The first may have been given another's attributes."""
        owners: set[bytes] = set()
        tied: set[bytes] = set()

        def on_line(line: bytes) -> None:
            self._rsync.watchdog.beat(1)
            if line.startswith((b"|.", b"|>", b"|c", b"|h")):
                _, changes, owner, names = line.split(b"|", 3)
                owners.add(owner)
                name, _, link = names.partition(b"//")
                if changes.startswith(b"h"):
                    tied.add(b"/" + unescape(name))
                if link.startswith(b" => "):
                    tied.add(b"/" + unescape(link[4:]))

        arguments = [*self._comparing, "-S", *options, "-ii", "--out-format=|%i|%U|%n//%L", *self._ends]
        outcome, refused = attempt_with_accepted(
            self._rsync,
            list(_OPTIONAL),
            lambda accepted: self._attempt_what_fits([*accepted, *arguments], on_line, paths),
        )
        place = self._root.source.location
        self._note(judge(f"pull {place}", *outcome, SURVIVED), outcome[1])
        for option in refused:
            self._findings.remark(f"any {_OPTIONAL[option]} in {place} are lost: its rsync cannot send them")
        if os.geteuid() != 0 and any(owner.isdigit() and int(owner) != os.geteuid() for owner in owners):
            self._findings.remark(
                f"the owners of the files in {place} are lost: keeping them takes root here"
            )
        return sorted(tied)

    def _attempt_what_fits(
        self, arguments: Argv, on_line: Callable[[bytes], None], paths: list[bytes] | None
    ) -> tuple[int, bytes]:
        """rsync stops at a file that is too large for the mirror. Excluding it also deletes its old copy."""
        while True:
            rules = [b"--filter=- " + literal_pattern(path) for path in self._too_large]
            exit_code, stderr = self._rsync.attempt([*rules, *arguments], on_line, paths)
            match = _TOO_LARGE.search(stderr)
            path = match and unescape(match[1]).removeprefix(os.path.realpath(self._root.live))
            if not path or path in self._too_large:
                return exit_code, stderr
            self._too_large.append(path)
            self._findings.add(
                Trouble.UNSTORABLE, self._root.stored + path, "too large for the state directory"
            )

    def _differing(self, paths: list[bytes]) -> list[list[bytes]]:
        """Those that are not as at the far end when each is looked at by itself, by how they differ."""
        lines: list[bytes] = []
        if paths:
            arguments = [*self._comparing, "-n", "--out-format=|%i|%n", *self._ends]
            judge(f"pull {self._root.source.location}", *self._rsync.attempt(arguments, lines.append, paths))
        asked = set(paths)
        by_action: dict[bytes, list[bytes]] = {}
        for _, changes, name in (line.split(b"|", 2) for line in lines if line.startswith(b"|")):
            if (path := b"/" + unescape(name)) in asked:
                by_action.setdefault(changes[:1], []).append(path)
        return list(by_action.values())

    def _note(self, complaints: Complaints, stderr: bytes) -> None:
        self._vanished += map(unescape, _VANISHED.findall(stderr))
        for line in (*complaints.unreadable, *complaints.discarded):
            self._findings.add(Trouble.UNREADABLE, line, "an earlier copy may stand in for it")
        for line in complaints.attributes:
            self._findings.add(Trouble.ATTRIBUTES, line)
        for match in filter(None, map(NAME_TOO_LONG.match, os.fsdecode(stderr).split("\n"))):
            path = unescape(os.fsencode(match[1].partition('" -> "')[0])).removeprefix(self._root.prefix)
            self._findings.add(Trouble.UNSTORABLE, path, "the name is too long for the state directory")


def _untie_hard_links(top: bytes, watchdog: StallWatchdog) -> None:
    """Keep one name of each group: rsync ties links that exist at the source, but never unties any."""
    seen = set()
    for parent, directories, names in os.walk(top):
        watchdog.beat()
        directories.sort()
        for name in sorted(names):
            if len(path := parent + b"/" + name) >= PATH_MAX:
                continue  # No backup holds it.
            found = os.lstat(path)
            if found.st_ino in seen:
                with suppress(PermissionError):
                    os.unlink(path)
            elif found.st_nlink > 1 and not stat.S_ISDIR(found.st_mode):
                seen.add(found.st_ino)
