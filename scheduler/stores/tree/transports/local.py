"""A device on this machine: system calls for everything but copying large or unusual files."""

import errno
import fcntl
import operator
import os
import shutil
import stat
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from itertools import groupby

from scheduler.config.model import Device
from scheduler.errors import TransferError
from scheduler.formats.attributes import UNKNOWN_ATTRIBUTES, read_attribute_digest
from scheduler.formats.entry_set import EntrySet
from scheduler.formats.listing import Directory, Entry
from scheduler.formats.marker import NAME_MAX
from scheduler.rsync.complaints import failure
from scheduler.stores.space import FreeSpace
from scheduler.stores.tree.layout import BY_DATE_NAME, LATEST_NAME, files_of, is_tree_name, manifest_of
from scheduler.stores.tree.transports.base import Link, LockResult, OnEntry, Transport, TreeParts
from scheduler.stores.tree.transports.bulk import NOT_THERE, UNLINKABLE, copy_entries, link_entries
from scheduler.system.files import (
    OPEN_DIRECTORY,
    Cursor,
    make_writable,
    open_regular,
    remove_entry,
    replace_file,
    sync_filesystem,
)
from scheduler.system.forking import Beat, map_in_rounds
from scheduler.system.parallel import in_parallel_if_waiting, shares_of
from scheduler.system.process import held_until_children_end
from scheduler.system.watchdog import StallWatchdog

_REMOVING_THREADS = 8  # Freeing blocks waits for the disk, above all on a mount with `discard`.
_DIRECTORIES_WORTH_SHARING = 1000
_DIRECTORIES_PER_ROUND = 15_000
_MOST_COMPARED_BYTES = 1 << 20
_MODE_SIZE_AND_TIME = struct.Struct("<I12xQq16x")


class _OpenDirectory:
    """Kept open, so that the disk whose marker was read cannot be unmounted and swapped in mid-run."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._fd: int | None = None

    def fileno(self) -> int:
        if self._fd is None:
            self._fd = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
        return self._fd

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None


class LocalTransport(Transport):
    def __init__(self, device: Device, watchdog: StallWatchdog) -> None:
        super().__init__(device, watchdog)
        self._top = _OpenDirectory(device.location.path)

    def top_names(self) -> list[str] | None:
        with self._explained("read"):
            try:
                return os.listdir(self._top.fileno())
            except FileNotFoundError:
                return None

    def create(self) -> None:
        with self._explained("create"):
            os.makedirs(self.device.location.path, exist_ok=True)
            with suppress(PermissionError):  # FAT has no modes; the trial run reports that.
                os.fchmod(self._top.fileno(), 0o700)

    def fetch(self, name: str, to: str) -> bool:
        parent, _, leaf = os.fsencode("/" + name).rpartition(b"/")
        with self._explained("read"):
            try:
                with self._cursor() as cursor:
                    source = open_regular(leaf, cursor.open(parent))
            except FileNotFoundError:
                return False
            with source, open(to, "wb") as copy:
                shutil.copyfileobj(source, copy)
        return True

    @contextmanager
    def try_lock(self, directory: str, exclusive: bool) -> Iterator[LockResult]:
        with ExitStack() as stack:
            result: LockResult = "taken"
            try:
                stack.callback(os.close, fd := os.open(directory, OPEN_DIRECTORY, dir_fd=self._top.fileno()))
                fcntl.flock(fd, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
                stack.callback(fcntl.flock, fd, fcntl.LOCK_UN)
                stack.enter_context(held_until_children_end(fd))
            except OSError as error:
                result = "refused" if isinstance(error, BlockingIOError) else "unsupported"
            yield result

    def list_trees(self) -> dict[str, TreeParts]:
        return {
            name: TreeParts(self._exists(files_of(name) + "/"), self._exists(manifest_of(name)))
            for name in filter(is_tree_name, self.top_names() or ())
        }

    def _exists(self, name: str) -> bool:
        """A name that ends in a slash must be a directory."""
        parent, _, leaf = os.fsencode("/" + name).rpartition(b"/")
        try:
            with self._cursor() as cursor:
                os.lstat(leaf or b".", dir_fd=cursor.open(parent))
        except OSError as error:
            if error.errno not in NOT_THERE:
                raise self._failure("read", error) from error
            return False
        return True

    def publish(self, files: Mapping[str, bytes], links: Mapping[str, str]) -> None:
        with self._explained("write to"):
            for name, content in files.items():
                if _read_small(name, self._top.fileno()) != content:
                    replace_file(
                        self._top.fileno(), os.fsencode(name), operator.methodcaller("write", content)
                    )
            self._replace_links(links)

    def _replace_links(self, links: Mapping[str, str]) -> None:
        top, found = self._top.fileno(), [LATEST_NAME]
        if links and self._exists(BY_DATE_NAME + "/"):
            with self._cursor() as cursor:
                names = os.listdir(cursor.open(os.fsencode("/" + BY_DATE_NAME)))
            found += (f"{BY_DATE_NAME}/{name}" for name in names)
        else:
            self.delete(BY_DATE_NAME)
        right = {name for name in found if name in links and _read_link(name, top) == links[name]}
        self._remove(os.fsencode("/" + name) for name in found if name not in right)
        if links:
            self.make_directories(BY_DATE_NAME)
        for name in links.keys() - right:
            os.symlink(links[name], name, dir_fd=top)

    def store(self, name: str, source: str) -> None:
        parent, _, leaf = os.fsencode("/" + name).rpartition(b"/")
        with self._explained("write to"), self._cursor() as cursor, open(source, "rb") as content:
            replace_file(cursor.open(parent), leaf, lambda file: shutil.copyfileobj(content, file))

    def delete(self, name: str) -> None:
        self._remove([os.fsencode("/" + name)])

    def make_directories(self, name: str) -> None:
        with self._explained("write to"), self._cursor(create=True) as cursor:
            cursor.open(os.fsencode("/" + name))

    def remove_paths(self, tree: str, paths: Iterable[bytes]) -> None:
        top = os.fsencode("/" + tree)
        shares = shares_of((top + path for path in paths), _REMOVING_THREADS)
        in_parallel_if_waiting(self._remove, shares, _REMOVING_THREADS)

    def _remove(self, paths: Iterable[bytes]) -> None:
        with self._explained("delete on"), self._cursor() as cursor:
            for path in paths:
                parent, _, name = path.rpartition(b"/")
                try:
                    parent_fd = cursor.open(parent)
                except OSError as error:
                    if error.errno in NOT_THERE:
                        continue
                    raise
                make_writable(parent_fd)
                remove_entry(name, parent_fd, self.watchdog.beat)

    def link(self, basis: str, tree: str, links: Iterable[Link]) -> list[bytes]:
        return self._give_new_names(basis, tree, links, partial(os.link, follow_symlinks=False))

    def link_same_paths(self, basis: str, tree: str, entries: EntrySet) -> list[bytes]:
        with self._explained("write to"):
            failed = link_entries(self._top.fileno(), basis, tree, entries, self.watchdog)
        self.remove_paths(tree, failed)
        return failed

    def take_from(self, old_tree: str, tree: str, links: Iterable[Link]) -> list[bytes]:
        if self.abilities.keeps.hard_links:
            return self.link(old_tree, tree, links)
        return self._give_new_names(old_tree, tree, links, os.rename)

    def can_append_to(self, tree: str, path: bytes) -> bool:
        parent, _, name = (os.fsencode("/" + tree) + path).rpartition(b"/")
        with suppress(OSError), self._cursor() as cursor:
            found = os.lstat(name, dir_fd=cursor.open(parent))
            return stat.S_ISREG(found.st_mode) and found.st_nlink == 1 and bool(found.st_mode & stat.S_IWUSR)
        return False

    def _give_new_names(
        self, basis: str, tree: str, links: Iterable[Link], name_anew: Callable[..., None]
    ) -> list[bytes]:
        basis_top, top, failed = os.fsencode("/" + basis), os.fsencode("/" + tree), []
        with self._explained("write to"), self._cursor() as old, self._cursor(create=True) as new:
            for (old_parent, parent), neighbours in groupby(links, _parents):
                fds = None
                for old_path, entry in neighbours:
                    try:
                        if fds is None:
                            fds = old.open(basis_top + old_parent), new.open(top + parent)
                            make_writable(fds[1])
                        old_name = old_path[len(old_parent) + 1 :]
                        name_anew(old_name, entry.name, src_dir_fd=fds[0], dst_dir_fd=fds[1])
                    except OSError as error:
                        if error.errno not in UNLINKABLE:
                            raise
                        failed.append(entry.path)
                    self.watchdog.beat(1)
        self.remove_paths(tree, failed)
        return failed

    def list_entries(self, tree: str, on_entry: OnEntry) -> None:
        top, waiting = os.fsencode(self.rsync.url(tree)), [b""]
        with self._explained("read"):
            while waiting:
                parent = waiting.pop()
                self.watchdog.beat()
                with suppress(PermissionError), os.scandir(top + parent) as entries:
                    for entry in entries:
                        found = entry.stat(follow_symlinks=False)
                        on_entry(
                            path := parent + b"/" + entry.name, found.st_size, found.st_mtime_ns // 10**9
                        )
                        if entry.is_dir(follow_symlinks=False):
                            waiting.append(path)

    def holds_exactly(self, tree: str, directories: list[Directory]) -> bool:
        check = partial(_holds_exactly, os.fsencode(self.rsync.url(tree)).rstrip(b"/"))
        results = map_in_rounds(
            check, directories, self.watchdog, _DIRECTORIES_PER_ROUND, _DIRECTORIES_WORTH_SHARING
        )
        return all(list(results))

    def set_times(self, tree: str, directories: Iterable[Entry]) -> list[bytes]:
        top, done = os.fsencode("/" + tree), []
        with self._cursor() as cursor:
            for entry in directories:
                with suppress(OSError):  # rsync will then try, and will name the cause if it fails too.
                    os.utime(cursor.open(top + entry.path), ns=(entry.stat.mtime_ns,) * 2)
                    done.append(entry.path)
        return done

    def make_plain_directories(self, tree: str, directories: Iterable[Entry]) -> list[bytes]:
        keeps, top, done = self.abilities.keeps, os.fsencode("/" + tree), []
        if keeps.fake_super or not keeps.modes:
            return []
        with self._cursor(create=True) as cursor:
            for entry in directories:
                self.watchdog.beat()
                with suppress(OSError):  # rsync will then try, and will name the cause if it fails too.
                    if not os.listxattr(fd := cursor.open(top + entry.path)):
                        row = entry.stat
                        if keeps.owners:
                            os.fchown(fd, row.uid, row.gid)
                        os.fchmod(fd, stat.S_IMODE(row.mode))
                        os.utime(fd, ns=(row.mtime_ns,) * 2)
                        done.append(entry.path)
        return done

    def takes_plain_files(self, tree: str) -> bool:
        keeps = self.abilities.keeps
        if keeps.fake_super or not keeps.modes or keeps.hash != "xxh128" or self.device.bandwidth_limit:
            return False
        with suppress(OSError):  # New files would inherit a default ACL or a security label.
            return not os.listxattr(self.rsync.url(tree))
        return False

    def copy_plain_files(
        self, tree: str, entries: EntrySet, locate: Callable[[bytes], bytes]
    ) -> Iterator[tuple[Entry, bytes]]:
        owners = self.abilities.keeps.owners
        with self._explained("write to"):
            yield from copy_entries(self._top.fileno(), tree, entries, locate, owners, self.watchdog)

    def move_directories(self, tree: str, moves: Iterable[tuple[bytes, bytes]]) -> dict[bytes, bytes]:
        top, done = os.fsencode("/" + tree), {}
        with self._cursor() as old, self._cursor(create=True) as new:
            for old_path, new_path in moves:
                self.watchdog.beat()
                old_parent, _, old_name = (top + old_path).rpartition(b"/")
                new_parent, _, new_name = (top + new_path).rpartition(b"/")
                with suppress(OSError):  # It is then removed, and made again.
                    make_writable(old.open(top + old_path))
                    old_fd, new_fd = old.open(old_parent), new.open(new_parent)
                    if not os.access(new_name, os.F_OK, dir_fd=new_fd, follow_symlinks=False):
                        make_writable(old_fd)
                        make_writable(new_fd)
                        os.rename(old_name, new_name, src_dir_fd=old_fd, dst_dir_fd=new_fd)
                        done[old_path] = new_path
        return done

    @property
    def reads_attributes(self) -> bool:
        return not self.device.fake_super

    def attribute_digest(self, tree: str, path: bytes) -> bytes:
        if not self.reads_attributes:
            return UNKNOWN_ATTRIBUTES
        return read_attribute_digest(os.fsencode(self.rsync.url(tree)) + path)

    def has_room_for_name(self, name: bytes) -> bool:
        """NTFS and exFAT count characters and not bytes, so the filesystem is asked about a longer one."""
        if len(name) <= self.abilities.longest_name or self.abilities.longest_name < NAME_MAX:
            return super().has_room_for_name(name)
        try:
            os.lstat(name, dir_fd=self._top.fileno())
        except OSError as error:
            return error.errno == errno.ENOENT
        return True

    def flush(self) -> None:
        with self._explained("flush"):
            sync_filesystem(self._top.fileno())

    def basis_path(self, basis: str, destination: str) -> str:
        return self.rsync.url(basis)

    def free_space(self) -> FreeSpace | None:
        with self._explained("read"):
            found = os.fstatvfs(self._top.fileno())
        return FreeSpace.of(found.f_frsize, found.f_bavail, found.f_blocks, found.f_favail, found.f_files)

    def close(self) -> None:
        self._top.close()

    def _cursor(self, create: bool = False) -> closing[Cursor]:
        return closing(Cursor(os.dup(self._top.fileno()), create))

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._failure(action, error) from error

    def _failure(self, action: str, error: OSError) -> TransferError:
        name = os.fsdecode(error.filename) if isinstance(error.filename, str | bytes) else "the directory"
        return failure(f"{action} {self.device.location}", [str(error.strerror)], f"at {name}")


def _parents(link: Link) -> tuple[bytes, bytes]:
    return link.old_path.rpartition(b"/")[0], link.entry.directory.path


def _read_small(name: str, dir_fd: int) -> bytes | None:
    with suppress(OSError), open_regular(name, dir_fd) as file:
        return file.read(_MOST_COMPARED_BYTES)
    return None


def _read_link(name: str, dir_fd: int) -> str | None:
    with suppress(OSError):
        return os.readlink(name, dir_fd=dir_fd)
    return None


def _holds_exactly(top: bytes, directories: Sequence[Directory], beat: Beat) -> bool:
    with suppress(OSError):
        for directory in directories:
            fd = os.open(top + directory.path, OPEN_DIRECTORY)
            try:
                if len(os.listdir(fd)) != directory.count or not _are_unaltered(directory, fd):
                    return False
            finally:
                os.close(fd)
        beat(0)
        return True
    return False


def _are_unaltered(directory: Directory, fd: int) -> bool:
    """This runs once for every file, and raises if one is missing."""
    lstat, rows = os.lstat, _MODE_SIZE_AND_TIME.iter_unpack(directory.stats)
    for name, (mode, size, mtime_ns) in zip(directory.name_list(), rows, strict=True):
        found = lstat(name, dir_fd=fd)
        if (found.st_mtime_ns != mtime_ns or found.st_size != size) and stat.S_ISREG(mode):
            return False
    return True
