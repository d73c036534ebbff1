"""A device behind ssh, rrsync or an rsync daemon. rsync alone is enough; a shell only makes it faster."""

import os
import posixpath
import shutil
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from itertools import accumulate, islice
from pathlib import Path

from scheduler.errors import TransferError
from scheduler.formats.listing import parents_of
from scheduler.formats.manifest import MANIFEST_NAME
from scheduler.formats.marker import MARKER_NAME, MAX_MARKER_BYTES, Marker, decode_marker, encode_marker
from scheduler.rsync.complaints import MISSING, judge, require_success, was_there
from scheduler.rsync.output import unescape
from scheduler.stores.space import FreeSpace
from scheduler.stores.tree.layout import BY_DATE_NAME, LATEST_NAME, files_of, is_tree_name, manifest_of
from scheduler.stores.tree.transports.base import Link, LockResult, OnEntry, Transport, TreeParts
from scheduler.stores.tree.transports.rsync_links import link_from_top, link_moved, link_old_paths
from scheduler.stores.tree.transports.rsync_removal import remove_by_rsync
from scheduler.stores.tree.transports.shell import Shell
from scheduler.stores.tree.transports.skeleton import skeleton
from scheduler.system.parallel import in_parallel

_PATHS_PER_CALL = 10_000
_TREE_RULES = [
    f"--include=/{name}{part}"
    for name in ("[ab]", "t[0-9]*")
    for part in ("", "/files/", f"/{MANIFEST_NAME}")
]


def _only(name: str) -> list[str]:
    """Filter rules that select this entry. Naming a missing file outright is an error under rrsync."""
    parents = [name.partition("/")[0] + "/"] if "/" in name else []
    return [*(f"--include=/{part}" for part in (*parents, name)), "--exclude=*"]


class RemoteTransport(Transport):
    def top_names(self) -> list[str] | None:
        names: list[str] = []
        outcome = self._list(["-d", self.rsync.url()], lambda path, *_: names.append(os.fsdecode(path[1:])))
        return names if self._was_there(*outcome) else None

    def create(self) -> None:
        with skeleton() as empty:
            arguments = ["-rp", "--chmod=D700", empty, self.rsync.url()]
            exit_code, stderr = self.rsync.attempt(arguments)
            if exit_code != 0 and MISSING in stderr:
                # They are made one at a time, since only recent far ends know --mkpath.
                location = self.device.location
                for parent in accumulate(Path(location.path).parts[:-1], posixpath.join):
                    self.rsync.attempt(["-r", empty, f"{replace(location, path=parent)}/"])
                exit_code, stderr = self.rsync.attempt(arguments)
        if exit_code != 0 and b"failed to set permissions" not in stderr:
            judge(f"create {self.device.location}", exit_code, stderr)

    def try_lock(self, directory: str, exclusive: bool) -> AbstractContextManager[LockResult]:
        # A reader on another machine has made no trial run, and may well have a shell.
        may_have_shell = self.device.location.transport == "ssh" and not self.abilities.probed_as
        if self.abilities.shell or may_have_shell:
            return Shell(self.rsync).try_lock(directory, exclusive)
        return nullcontext("unsupported")

    def fetch(self, name: str, to: str) -> bool:
        with skeleton() as scratch:
            exit_code, stderr = self.rsync.attempt(["-rI", *_only(name), self.rsync.url(), scratch])
            found = self._was_there(exit_code, stderr) and os.path.isfile(scratch + name)
            if found:
                shutil.move(scratch + name, to)
        return found

    def list_trees(self) -> dict[str, TreeParts]:
        found: set[str] = set()
        arguments = ["-r", *_TREE_RULES, "--exclude=*", self.rsync.url()]
        self._was_there(*self._list(arguments, lambda path, *_: found.add(os.fsdecode(path[1:]))))
        return {
            name: TreeParts(files_of(name) in found, manifest_of(name) in found)
            for name in filter(is_tree_name, found)
        }

    def store(self, name: str, source: str) -> None:
        parent, leaf = posixpath.split(name)
        with skeleton() as scratch:
            shutil.copyfile(source, scratch + leaf)
            # It is sent to the directory: rrsync refuses to replace a file that is named as the destination.
            fsync = ["--fsync"] if self.abilities.fsync else []
            self._change("write to", ["-IW", "--chmod=F600", *fsync, scratch + leaf, self.rsync.url(parent)])

    def publish(self, files: Mapping[str, bytes], links: Mapping[str, str]) -> None:
        with skeleton(*map(posixpath.dirname, links)) as scratch:
            for name, content in files.items():
                Path(scratch, name).write_bytes(content)
            for name, target in links.items():
                os.symlink(target, scratch + name)
            names = (*files, LATEST_NAME, BY_DATE_NAME, f"{BY_DATE_NAME}/**")
            rules = [*(f"--include=/{name}" for name in names), "--exclude=*"]
            options = ["-rlIW", "--delete", "--chmod=F600"]
            self._change("write to", [*options, *rules, scratch, self.rsync.url()])

    def read_marker(self) -> Marker | None:
        if self.abilities.shell_tools:
            with suppress(TransferError):
                return decode_marker(Shell(self.rsync).read_small(MARKER_NAME, MAX_MARKER_BYTES))
        return super().read_marker()

    def write_marker(self, marker: Marker) -> None:
        if self.abilities.shell_tools:
            Shell(self.rsync).replace_small(MARKER_NAME, encode_marker(marker))
        else:
            super().write_marker(marker)
            self.flush()  # rsync never syncs the directory in which it renamed.

    def swap_marker(self, expected: Marker, marker: Marker) -> bool:
        if self.abilities.shell_tools:
            with suppress(TransferError):
                Shell(self.rsync).replace_small(MARKER_NAME, encode_marker(marker), encode_marker(expected))
                return True
        return False

    def delete(self, name: str) -> None:
        with skeleton(posixpath.dirname(name)) as empty:
            rules = [f"--include=/{name}/***", *_only(name)]
            self._change("delete on", ["-r", "--delete", *rules, empty, self.rsync.url()])

    def make_directories(self, name: str) -> None:
        with skeleton(name) as directories:
            self._change("write to", ["-r", directories, self.rsync.url()])

    def remove_paths(self, tree: str, paths: Iterable[bytes]) -> None:
        waiting = iter(paths)
        while batch := _topmost(list(islice(waiting, _PATHS_PER_CALL))):
            if self.abilities.shell_tools:
                with suppress(TransferError):  # Unlike rsync, rm gives up on a read-only directory.
                    Shell(self.rsync).remove(tree, batch)
                    continue
            remove_by_rsync(self.rsync, tree, batch)

    def link(self, basis: str, tree: str, links: Iterable[Link]) -> list[bytes]:
        waiting = iter(links)
        failed: list[bytes] = []
        scratch_lock = threading.Lock()

        def link_batch(batch: list[Link]) -> None:
            linked = self._link_batch(basis, tree, batch, scratch_lock)
            unlinked = [link.entry for link in batch if link.entry.path not in linked]
            # rsync may have put a placeholder where it could not link a file.
            self.remove_paths(tree, [entry.path for entry in unlinked if entry.stat.is_file])
            failed.extend([entry.path for entry in unlinked])
            self.watchdog.beat(len(batch))

        # One batch's placeholders are made while the far end links another's. Two of cp would collide.
        at_once = 2 if self.takes_several_clients() and not self.abilities.shell_tools else 1
        in_parallel(link_batch, iter(lambda: list(islice(waiting, _PATHS_PER_CALL)), []), at_once)
        return failed

    def _link_batch(
        self, basis: str, tree: str, links: list[Link], scratch_lock: threading.Lock
    ) -> set[bytes]:
        if self.abilities.basis == "below":
            with scratch_lock:
                return link_from_top(self, basis, tree, [link for link in links if link.entry.stat.is_file])
        same = [link for link in links if link.old_path == link.entry.path]
        moved = [link for link in links if link.old_path != link.entry.path]
        linked = self._link_same_paths(basis, tree, same) if same else set()
        if moved:
            with scratch_lock:
                linked |= link_moved(self, basis, tree, moved)
        return linked

    def _link_same_paths(self, basis: str, tree: str, links: list[Link]) -> set[bytes]:
        if self.abilities.shell_tools:
            paths = [link.old_path for link in links]
            try:
                Shell(self.rsync).link(basis, tree, paths)
                return set(paths)
            except TransferError:
                self.remove_paths(tree, paths)  # cp does not say which ones failed, and rsync does.
        files = [link for link in links if link.entry.stat.is_file]
        return link_old_paths(self, basis, tree, files) if files else set()

    def list_entries(self, tree: str, on_entry: OnEntry) -> None:
        if self.abilities.shell_tools:
            Shell(self.rsync).list_entries(tree, on_entry)
        else:
            judge(f"list {self.device.location}", *self._list(["-r", self.rsync.url(tree)], on_entry))

    def flush(self) -> None:
        if self.abilities.shell:
            Shell(self.rsync).flush()

    def writing_options(self) -> Sequence[str]:
        return ["--fsync"] if self.abilities.fsync and not self.abilities.shell else []

    def basis_path(self, basis: str, destination: str) -> str:
        if self.abilities.basis == "below":
            return basis.removeprefix(f"{destination}/")
        if self.abilities.basis != "absolute":
            return "../" * len(destination.split("/")) + basis
        path = self.device.location.path
        below_root = path.partition("/")[2] if self.device.location.transport == "daemon" else path
        return posixpath.normpath(posixpath.join("/", below_root, basis))

    def free_space(self) -> FreeSpace | None:
        return Shell(self.rsync).free_space() if self.abilities.shell_tools else None

    def _change(self, action: str, arguments: list[str]) -> None:
        require_success(f"{action} {self.device.location}", *self.rsync.attempt(arguments))

    def _list(self, arguments: list[str], on_entry: OnEntry) -> tuple[int, bytes]:
        def on_line(line: bytes) -> None:
            # A line has the mode, size and date, then a time of eight characters, one space and the name.
            fields = line.split(None, 3)
            if len(fields) == 4 and len(fields[0]) == 10 and (name := fields[3][9:]) != b".":
                size = int(fields[1]) if fields[1].isdigit() else 0
                on_entry(b"/" + unescape(name), size, _seconds_of(fields[2], fields[3][:8]))

        return self.rsync.attempt(["--list-only", *arguments], on_line)

    def _was_there(self, exit_code: int, stderr: bytes) -> bool:
        return was_there(f"read {self.device.location}", exit_code, stderr)


@lru_cache(maxsize=4096)
def _seconds_of(day: bytes, time: bytes) -> int:
    """rsync is run in UTC. A date that cannot be read is one that the audit does not judge."""
    try:
        return int(datetime.fromisoformat(f"{day.decode().replace('/', '-')}T{time.decode()}Z").timestamp())
    except ValueError:
        return 0


def _topmost(paths: list[bytes]) -> list[bytes]:
    """Leave out what lies below another path: its parent in the skeleton would keep that path alive."""
    listed = set(paths)
    return [path for path in paths if listed.isdisjoint(parents_of(path))]
