"""Gets files out of a snapshot. One that is damaged does not keep the others in."""

import errno
import os
import re
import stat
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import xxhash

from scheduler.formats.listing import Entry, Listing, parents_of
from scheduler.stores.interface import Fetched, Refusal
from scheduler.stores.restic.hashing import ALGORITHM
from scheduler.stores.restic.patterns import literal
from scheduler.stores.restic.repository import DAMAGE_SIGNS
from scheduler.stores.restic.runner import Outcome, Restic
from scheduler.stores.restic.snapshots import Snapshot, parse_listing, run_listing
from scheduler.system.files import hash_file, remove_entry

Content = tuple[int, bytes]  # A size and a hash.

_PATHS_AT_ONCE = 2000  # restic tries each on each file that it passes.
_ARGUMENT_BYTES = 500_000
_SCRATCH_BYTES = 256 << 20
_ERROR = re.compile(rb"^ignoring error for (/.*?): (.*)$", re.MULTILINE)
_ERRNOS = {os.strerror(code).lower().encode(): code for code in errno.errorcode}
# The caller makes these again from the manifest, and finds out for itself if it cannot.
_MENDED_LATER = re.compile(rb"(?i)\b(symlink|mknod|mkfifo|lchown|chown|chmod|utimes\w*)\b")


class Extraction:
    def __init__(self, restic: Restic, snapshot: Snapshot) -> None:
        self._restic = restic
        self._snapshot = snapshot
        place = restic.device.location
        self._can_lock = not place.is_local or os.access(os.path.join(place.path, "locks"), os.W_OK)

    def fetch(
        self, listing: Listing, paths: Sequence[bytes], skipping: Sequence[bytes], into: bytes
    ) -> Fetched:
        errors = b""
        for batch in _batches(_cover(listing, paths, skipping), size_limit=None):
            outcome = self._restore(batch, into)
            errors += outcome.errors if outcome else self._restore_in_parts(_files_in(listing, batch), into)
        fetched = _judge(errors, into)
        for entry in listing.find_all(refusal.path for refusal in fetched.refusals):
            if entry.kind == stat.S_IFREG:
                with suppress(OSError):
                    os.unlink(into + entry.path)  # What restic has written of it would look like damage.
        return fetched

    def read_back(self, entries: Sequence[Entry]) -> Iterator[tuple[Entry, Content | None]]:
        """What the snapshot really holds for each regular file. None if it has nothing readable."""
        small = {entry.path: entry for entry in entries if entry.stat.size < _SCRATCH_BYTES}
        for batch in _batches([(path, entry.stat.size) for path, entry in small.items()], _SCRATCH_BYTES):
            scratch = new_scratch(self._restic)
            try:
                errors = self._restore_in_parts(batch, scratch)
                _open_up(scratch)
                refused = {refusal.path for refusal in _judge(errors, scratch).refusals}
                # A file that our own disk refused is not damaged, and can be read without it.
                found = [
                    self._dump(path) if path in refused else self._read(scratch + path) for path in batch
                ]
            finally:
                remove_entry(scratch)
            yield from zip(map(small.__getitem__, batch), found, strict=True)
        yield from ((entry, self._dump(entry.path)) for entry in entries if entry.path not in small)

    def _read(self, path: bytes) -> Content | None:
        digest = hash_file(path, ALGORITHM, self._restic.watchdog.beat)
        self._restic.watchdog.beat(1)
        return (os.lstat(path).st_size, digest) if digest else None

    def _dump(self, path: bytes) -> Content | None:
        digest, size = xxhash.xxh128(), 0

        def take(chunk: bytes) -> None:
            nonlocal size
            digest.update(chunk)
            size += len(chunk)

        outcome = self._restic.run(["dump", "--no-lock", self._snapshot.id, path], on_output=take)
        if outcome.exit_code:
            self._require_damage(outcome, also=rb"not found")
            return None
        return size, digest.digest()

    def _restore_in_parts(self, files: Sequence[bytes], into: bytes) -> bytes:
        """restic restores nothing if any of the data is not in its index, so the lot is halved till it is."""
        if not files:
            return b""
        if outcome := self._restore(files, into):
            return outcome.errors
        middle = len(files) // 2
        halves = (files[:middle], files[middle:]) if middle else ()
        return b"".join(self._restore_in_parts(half, into) for half in halves)

    def _restore(self, paths: Sequence[bytes], into: bytes) -> Outcome | None:
        """None if it must be done in parts, as when damage has stopped it as a whole."""
        if len(paths) > _PATHS_AT_ONCE or sum(map(len, paths)) > 2 * _ARGUMENT_BYTES:
            return None
        _open_up(into)
        arguments: list[str | bytes] = ["restore", self._snapshot.id, b"--target=" + into]
        arguments += ["--sparse"] if self._restic.version >= (0, 15) else []
        arguments += (b"--include=" + literal(path) for path in paths if path)
        # Its lock keeps the snapshot from being pruned. A reader does without, where it cannot have one.
        outcome = self._restic.run([*arguments, *([] if self._can_lock else ["--no-lock"])])
        if self._can_lock and outcome.exit_code and re.search(rb"create lock|<lock/", outcome.errors):
            self._can_lock = False
            return self._restore(paths, into)
        if outcome.exit_code and not re.search(rb"There were \d+ errors", outcome.errors):
            self._require_damage(outcome)
            return None
        if any(_is_unexplained(cause, into) for _, cause in _ERROR.findall(outcome.errors)):
            raise self._restic.failure("restore from", outcome)
        return outcome

    def _require_damage(self, outcome: Outcome, also: bytes = rb"(?!)") -> None:
        """Raise if the repository is out of reach, which says nothing against the backup."""
        if not DAMAGE_SIGNS.search(outcome.errors) and not re.search(also, outcome.errors):
            raise self._restic.failure("restore from", outcome)
        parse_listing(self._restic, run_listing(self._restic))


def new_scratch(restic: Restic) -> bytes:
    """A private directory. Those of processes that have died are removed."""
    home = restic.home if os.access(restic.home, os.W_OK) else None
    for path in Path(home).glob("scratch-*") if home else ():
        if not os.path.exists(f"/proc/{path.name.split('-')[1]}"):
            remove_entry(bytes(path))
    return os.fsencode(tempfile.mkdtemp(prefix=f"scratch-{os.getpid()}-", dir=home))


def _is_unexplained(cause: bytes, into: bytes) -> bool:
    """Whether a file is absent for a reason that lies neither in the stored data nor in the target."""
    is_from_the_way = re.search(
        rb"(?i)connection|timeout|dial tcp|\b50\d\b|\b40[13]\b|denied|broken pipe", cause
    )
    return bool(is_from_the_way) and into not in cause and not DAMAGE_SIGNS.search(cause)


def _judge(errors: bytes, into: bytes) -> Fetched:
    refusals, attribute_failures = [], 0
    for path, cause in _ERROR.findall(errors):
        code = _ERRNOS.get(cause.rpartition(b": ")[2].lower())
        if code == errno.ENOENT or into not in cause or _MENDED_LATER.search(cause.partition(into)[0]):
            continue
        if b"xattr" in cause.partition(into)[0].lower():
            attribute_failures += 1
        else:
            refusals.append(Refusal(path.removeprefix(into), code or 0))
    return Fetched(attribute_failures, refusals)


def _cover(listing: Listing, paths: Sequence[bytes], skipping: Sequence[bytes]) -> list[tuple[bytes, int]]:
    """The fewest paths that hold all that is wanted. restic cannot both include and exclude."""
    skipped, cover, waiting = set(skipping), [], list(paths)
    divided = {b"", *(parent for path in skipping for parent in parents_of(path))} if skipping else set()
    while waiting:
        if (path := waiting.pop()) in divided and path not in skipped:
            below = listing.directories.get(path)
            waiting += (entry.path for entry in below.entries()) if below else ()
        elif path not in skipped:
            cover.append(path)
    # Names of one file stay linked only if they are restored together.
    linked = {entry.path: entry.stat.inode for entry in listing.find_all(cover) if entry.stat.links > 1}
    return [(path, 0) for path in sorted(cover, key=lambda path: (linked.get(path, -1), path))]


def _batches(sized: Sequence[tuple[bytes, int]], size_limit: int | None) -> Iterator[list[bytes]]:
    batch: list[bytes] = []
    file_bytes = argument_bytes = 0
    for path, size in sized:
        is_full = len(batch) == _PATHS_AT_ONCE or argument_bytes > _ARGUMENT_BYTES
        if batch and (is_full or (size_limit and file_bytes + size > size_limit)):
            yield batch
            batch, file_bytes, argument_bytes = [], 0, 0
        batch.append(path)
        file_bytes += size
        argument_bytes += len(path)
    if batch:
        yield batch


def _files_in(listing: Listing, tops: Sequence[bytes]) -> list[bytes]:
    wanted = set(tops)
    return [
        entry.path
        for directory in listing.directories.values()
        for entry in directory.entries()
        if entry.kind == stat.S_IFREG and not wanted.isdisjoint((b"", entry.path, *parents_of(entry.path)))
    ]


def _open_up(top: bytes) -> None:
    """restic has restored the modes, which may shut a user out of the copy. Root needs no such help."""
    for parent, directories, files in os.walk(top) if os.geteuid() else ():
        for name in (*directories, *files):
            with suppress(OSError):
                mode = os.lstat(path := os.path.join(parent, name)).st_mode
                needed = 0o700 if stat.S_ISDIR(mode) else 0o600
                if not stat.S_ISLNK(mode) and mode & needed != needed:
                    os.chmod(path, stat.S_IMODE(mode) | needed)
