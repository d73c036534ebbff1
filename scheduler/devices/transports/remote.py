"""A device behind ssh, rrsync or an rsync daemon. rsync alone is enough; a shell only makes it faster."""

import os
import posixpath
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice

from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.rsync_output import TransferError, failure, judge, unescape
from scheduler.devices.transports.shell import Shell
from scheduler.formats.listing import parents_of
from scheduler.formats.marker import MARKER_NAME, MAX_MARKER_BYTES, Marker, decode_marker, encode_marker

_PATHS_PER_CALL = 10_000
_IN_MEMORY = "/dev/shm"  # On a disk, a thousand empty directories are slow to make and remove.
_MISSING = b"No such file or directory"


@contextmanager
def _skeleton(*directories: str, scratch: str | None = None) -> Iterator[str]:
    with tempfile.TemporaryDirectory(prefix="backupd-", dir=scratch) as top:
        for directory in directories:
            os.makedirs(os.path.join(top, directory), mode=0o700, exist_ok=True)
        yield top + "/"


def _only(*names: str) -> list[str]:
    """Filter rules that select these entries. Naming a missing file outright is an error under rrsync."""
    parents = [name.partition("/")[0] + "/" for name in names if "/" in name]
    return [*(f"--include=/{name}" for name in (*parents, *names)), "--exclude=*"]


class RemoteTransport(Transport):
    def top_names(self) -> list[str] | None:
        names: list[str] = []
        exit_code, stderr = self._list(
            ["-d", self.rsync.url()], lambda path: names.append(os.fsdecode(path[1:]))
        )
        return names if self._was_there(exit_code, stderr) else None

    def create(self) -> None:
        with _skeleton() as empty:
            arguments = ["-rp", "--chmod=D700", empty, self.rsync.url()]
            exit_code, stderr = self.rsync.attempt(arguments)
            if exit_code != 0 and _MISSING in stderr:
                exit_code, stderr = self.rsync.attempt(["--mkpath", *arguments])
        if exit_code != 0 and b"failed to set permissions" not in stderr:
            judge(f"create {self.device.location}", exit_code, stderr)

    def fetch(self, name: str, to: str) -> bool:
        with _skeleton() as scratch:
            exit_code, stderr = self.rsync.attempt(["-rI", *_only(name), self.rsync.url(), scratch])
            found = self._was_there(exit_code, stderr) and os.path.isfile(scratch + name)
            if found:
                shutil.move(scratch + name, to)
        return found

    def existing(self, names: Sequence[str]) -> set[str]:
        paths: list[bytes] = []
        self._was_there(*self._list(["-r", *_only(*names), self.rsync.url()], paths.append))
        return {name for name in names if os.fsencode("/" + name.rstrip("/")) in paths}

    def store(self, name: str, source: str) -> None:
        parent, leaf = posixpath.split(name)
        with _skeleton() as scratch:
            shutil.copyfile(source, scratch + leaf)
            # To the directory: rrsync refuses to replace a file that is named as the destination.
            fsync = ["--fsync"] if self.abilities.fsync else []
            self._change("write to", ["-IW", "--chmod=F600", *fsync, scratch + leaf, self.rsync.url(parent)])

    def read_marker(self) -> Marker | None:
        if self.abilities.shell_tools:  # Known only once it has been read.
            with suppress(TransferError):
                return decode_marker(Shell(self.rsync).read_small(MARKER_NAME, MAX_MARKER_BYTES))
        return super().read_marker()

    def write_marker(self, marker: Marker) -> None:
        self.adopt(marker.abilities)
        if self.abilities.shell_tools:
            Shell(self.rsync).replace_small(MARKER_NAME, encode_marker(marker))
        else:
            super().write_marker(marker)
            self.flush()  # rsync never syncs the directory in which it renamed.

    def delete(self, name: str) -> None:
        with _skeleton(posixpath.dirname(name)) as empty:
            rules = [f"--include=/{name}/***", *_only(name)]
            self._change("delete on", ["-r", "--delete", *rules, empty, self.rsync.url()])

    def make_directories(self, name: str) -> None:
        with _skeleton(name) as skeleton:
            self._change("write to", ["-r", skeleton, self.rsync.url()])

    def remove_paths(self, tree: str, paths: Iterable[bytes]) -> None:
        waiting = iter(paths)
        while batch := _topmost(list(islice(waiting, _PATHS_PER_CALL))):
            if self.abilities.shell_tools:
                with suppress(TransferError):  # Unlike rsync, rm gives up on a read-only directory.
                    Shell(self.rsync).remove(tree, batch)
                    continue
            self._remove(tree, batch)

    def can_link(self) -> bool:
        return self.abilities.shell_tools

    def link_paths(self, basis: str, tree: str, paths: Iterable[bytes]) -> list[bytes]:
        waiting, failed = iter(paths), []
        while batch := list(islice(waiting, _PATHS_PER_CALL)):
            try:
                Shell(self.rsync).link(basis, tree, batch)
            except TransferError:
                failed += batch
            self.pulse.beat(len(batch))
        return failed

    def _remove(self, tree: str, paths: list[bytes]) -> None:
        """rsync deletes each listed path that the sender lacks, provided that its parent is there."""
        with _skeleton(scratch=_IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else None) as skeleton:
            for parent in {path.rpartition(b"/")[0] for path in paths}:
                os.makedirs(os.fsencode(skeleton) + parent, exist_ok=True)
            options = ["--delete-missing-args", "--force", "--existing"]
            self._change("delete on", [*options, skeleton, self.rsync.url(tree)], paths)

    def list_paths(self, tree: str, on_path: Callable[[bytes], None]) -> None:
        if self.abilities.shell:
            Shell(self.rsync).list_paths(tree, on_path)
        else:
            judge(f"list {self.device.location}", *self._list(["-r", self.rsync.url(tree)], on_path))

    def flush(self) -> None:
        if self.abilities.shell:
            Shell(self.rsync).flush()

    def writing_options(self) -> Sequence[str]:
        return ["--fsync"] if self.abilities.fsync and not self.abilities.shell else []

    def basis_path(self, basis: str) -> str:
        if self.abilities.basis != "absolute":
            return f"../../{basis}"
        path = self.device.location.path
        below_root = path.partition("/")[2] if self.device.location.transport == "daemon" else path
        return posixpath.normpath(posixpath.join("/", below_root, basis))

    def _change(self, action: str, arguments: list[str], paths: list[bytes] | None = None) -> None:
        exit_code, stderr = self.rsync.attempt(arguments, paths=paths)
        if exit_code != 0:
            lines = os.fsdecode(stderr).splitlines()
            raise failure(f"{action} {self.device.location}", lines, f"rsync exited with {exit_code}")

    def _list(self, arguments: list[str], on_path: Callable[[bytes], None]) -> tuple[int, bytes]:
        def on_line(line: bytes) -> None:
            # Mode, size and date, then a time of eight characters, one space and the name.
            fields = line.split(None, 3)
            if len(fields) == 4 and len(fields[0]) == 10 and (name := fields[3][9:]) != b".":
                on_path(b"/" + unescape(name))

        return self.rsync.attempt(["--list-only", *arguments], on_line)

    def _was_there(self, exit_code: int, stderr: bytes) -> bool:
        is_about_the_path = b"change_dir" in stderr or b"link_stat" in stderr or b"rrsync" in stderr
        if exit_code != 0 and _MISSING in stderr and is_about_the_path:
            return False
        if exit_code != 0:
            lines = os.fsdecode(stderr).splitlines()
            raise failure(f"read {self.device.location}", lines, f"rsync exited with {exit_code}")
        return True


def _topmost(paths: list[bytes]) -> list[bytes]:
    """Leave out what lies below another path: its parent in the skeleton would keep that path alive."""
    listed = set(paths)
    return [path for path in paths if listed.isdisjoint(parents_of(path))]
