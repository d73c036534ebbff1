"""Has restic save the scan's files as one snapshot, each under its path in the listing."""

import io
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

from scheduler.findings import Findings
from scheduler.formats.attributes import verifiable_part
from scheduler.formats.listing import Directory, is_within
from scheduler.formats.marker import FilesystemFeatures
from scheduler.sources.roots import Root
from scheduler.sources.scan import Scan
from scheduler.stores.restic.early import EarlyCall
from scheduler.stores.restic.locks import past_own_locks
from scheduler.stores.restic.patterns import exclusions, literal, split_for_file
from scheduler.stores.restic.repository import Repository
from scheduler.stores.restic.runner import Outcome, Restic
from scheduler.stores.restic.snapshots import Snapshot, files_options
from scheduler.system.files import remove_entry
from scheduler.text import printable

_SOME_FILES_FAILED = 3


class Saved(NamedTuple):
    totals: tuple[int, int]  # How many regular files restic has counted, and their bytes.
    complaint: str  # Of the files that it could not read.


def start_early(
    repository: Repository, scan: Scan, snapshot: Snapshot, parent: Snapshot | None, findings: Findings
) -> None:
    """Have restic open the repository. It reads no source until `save_files` says what to leave out."""
    if repository.may_start_early and not _has_pulled_sources(scan):
        restic, resources = repository.restic, ExitStack()
        options, targets = _options(restic, snapshot, parent), _target_list(scan, b"", findings)
        arguments = [
            *options,
            _list_option(resources, "files-from-raw", targets),
            "--exclude-file=/dev/stdin",
        ]
        repository.early.add((*options, targets), EarlyCall(restic, arguments, resources))


def save_files(
    repository: Repository,
    scan: Scan,
    snapshot: Snapshot,
    parent: Snapshot | None,
    findings: Findings,
    meanwhile: Callable[[], object],
) -> Saved:
    """restic reads only the files that differ from the `parent`. `meanwhile` is called as it sets to work."""
    restic = repository.restic
    base = _lay_out(restic, scan) if _has_pulled_sources(scan) else b""
    patterns = exclusions(scan.listing, list(_unwanted_paths(scan, restic)), base)
    patterns += (literal(base + path) + b"/*" for path in _stored_empty(scan))
    lines, odd_patterns = split_for_file(patterns)
    options = [*_options(restic, snapshot, parent), *(b"--exclude=" + pattern for pattern in odd_patterns)]
    targets = _target_list(scan, base, findings)
    outcome = repository.early.finish((*options, targets), io.BytesIO(lines), meanwhile)
    if outcome is None or outcome.is_locked_out:
        repository.early.dismiss()
        meanwhile()
        with ExitStack() as files:
            options += (
                _list_option(files, "files-from-raw", targets),
                _list_option(files, "exclude-file", lines),
            )
            outcome = past_own_locks(
                restic, partial(restic.run, options, directory=os.fsdecode(base or b"/"))
            )
    saved = _judge(restic, outcome)
    repository.lister.note_saved(snapshot, outcome)
    return saved


def _has_pulled_sources(scan: Scan) -> bool:
    return any(root.prefix for root in scan.roots.all)


def _options(restic: Restic, snapshot: Snapshot, parent: Snapshot | None) -> list[str | bytes]:
    return [
        *("backup", "--json", *files_options(snapshot.job, snapshot.name)),
        f"--parent={parent.id}" if parent else "--force",
        *(["--no-scan"] if restic.version >= (0, 15) else []),
    ]


def _target_list(scan: Scan, base: bytes, findings: Findings) -> bytes:
    return b"".join((path[1:] if base else path or b"/") + b"\0" for path in _targets(scan, base, findings))


def _list_option(resources: ExitStack, option: str, content: bytes) -> str:
    file = resources.enter_context(tempfile.NamedTemporaryFile())  # noqa: SIM115
    file.write(content)
    file.flush()
    return f"--{option}={file.name}"


def _judge(restic: Restic, outcome: Outcome) -> Saved:
    if outcome.exit_code in (0, _SOME_FILES_FAILED):
        with suppress(ValueError, KeyError, IndexError, TypeError):
            summary = json.loads(outcome.output.splitlines()[-1])
            totals = summary["total_files_processed"], summary["total_bytes_processed"]
            complaint = restic.cause_of(outcome) if outcome.exit_code else ""
            return Saved(totals, complaint)
    raise restic.failure("write to", outcome)


def source_directories(scan: Scan) -> list[Directory]:
    """Those that restic reads. Of the ones above the sources, it takes only the way to them."""
    above = {b"", *scan.roots.spine} - {root.stored for root in scan.roots.all}
    return [directory for path, directory in scan.listing.directories.items() if path not in above]


def _stored_empty(scan: Scan) -> set[bytes]:
    """The directories that the scan did not enter. They may be other filesystems, and are not read here."""
    listed = scan.listing.directories
    return {path for path in scan.not_entered if path in listed and not listed[path].names}


def _unwanted_paths(scan: Scan, restic: Restic) -> Iterator[bytes]:
    """What lies in a source's directories, and is not listed."""
    not_entered = _stored_empty(scan)
    for directory in source_directories(scan):
        if (path := directory.path) not in not_entered:
            with suppress(OSError):  # If it has gone, that is found out afterwards.
                names = set(os.listdir(scan.roots.locate(path) + b"/")).difference(directory.name_list())
                yield from (path + b"/" + name for name in names)
            restic.watchdog.beat()


def _targets(scan: Scan, base: bytes, findings: Findings) -> Iterator[bytes]:
    """restic follows a symlink above what it is given, but not the thing itself."""
    for root in scan.roots.all:
        directory = scan.listing.directories.get(root.stored)
        if (
            directory
            and directory.names
            and (os.path.islink(base + root.stored) or (base and not root.stored))
        ):
            yield from (entry.path for entry in directory.entries())
            top = scan.listing.find(root.stored)
            if top and any(verifiable_part(top.attributes, FilesystemFeatures())):
                findings.remark(f"restic may not keep the ACL or attributes of {printable(top.path)} itself")
        elif directory or scan.listing.find(root.stored):
            yield root.stored


def _lay_out(restic: Restic, scan: Scan) -> bytes:
    """Make a directory in which symlinks lead to local sources and to pulled ones by their stored paths."""
    base = os.fsencode(os.path.realpath(os.path.join(restic.home, "sources")))
    remove_entry(base)
    if [root.stored for root in scan.roots.all] == [b""]:
        return os.path.realpath(scan.roots.all[0].live)
    for root in scan.roots.all:
        path = next(path for path in (*root.lineage(), root.stored) if _has_one_origin(scan, root, path))
        os.makedirs(os.path.dirname(base + path), exist_ok=True)
        if not os.path.lexists(base + path):
            _link_or_copy(root.prefix + path, base + path, is_directory=path in scan.listing.directories)
    return base


def _link_or_copy(live: bytes, place: bytes, is_directory: bool) -> None:
    if is_directory:
        os.symlink(live, place)
    else:  # restic would store a symlink to a file as a symlink.
        shutil.copy2(os.fsdecode(live), os.fsdecode(place), follow_symlinks=False)


def _has_one_origin(scan: Scan, root: Root, path: bytes) -> bool:
    return all(other.prefix == root.prefix for other in scan.roots.all if is_within(other.stored, path))
