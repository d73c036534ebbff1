"""A trial run: store a small tree of awkward files on the device, fetch it back, and see what survived."""

import os
import stat
import struct
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from msgspec.structs import replace

from scheduler.config.model import Device
from scheduler.devices.transports.base import Transport
from scheduler.devices.transports.rsync import EXACT_TIMES, preserving_options
from scheduler.devices.transports.rsync_output import DiskFull, Item, TransferError, judge
from scheduler.devices.transports.shell import Shell
from scheduler.formats.layout import PROBE_NAME
from scheduler.formats.marker import Abilities, Keeps

_FIRST, _SECOND = f"{PROBE_NAME}/first", f"{PROBE_NAME}/second"
_SMALL_FILE = f"{PROBE_NAME}-file"
_OWNER = 54321
_MTIME_NS = 1_700_000_000_123_456_789
_ODD_NAME = os.fsdecode(b'odd:"*?\xff.')
_ACL_NAME = "system.posix_acl_access"
# Version 2; then the owner, one named user, the group, the mask and others.
_ACL = struct.pack("<I", 2) + b"".join(
    struct.pack("<HHi", *entry)
    for entry in ((1, 6, -1), (2, 4, _OWNER), (4, 4, -1), (16, 4, -1), (32, 0, -1))
)


def probe(transport: Transport, scratch_parent: str) -> Abilities:
    """Only for a directory that bears this job's marker."""
    transport.pulse.step(f"trying out {transport.device.name}")
    transport.abilities = Abilities()
    transport.delete(PROBE_NAME)
    transport.make_directories(_FIRST)
    with tempfile.TemporaryDirectory(prefix="probe-", dir=scratch_parent) as scratch:
        sample = _make_sample(Path(scratch, "sample"))
        keeps = _find_what_is_kept(transport, sample, back := Path(scratch, "returned"))
        basis = _find_basis(transport, sample, keeps)
        is_exact = (back / "plain").stat().st_mtime_ns == _MTIME_NS
        abilities = Abilities(transport.route, keeps, basis, nanoseconds=is_exact)
        if transport.device.location.transport != "local":
            abilities = _try_far_end(transport, sample, abilities)
    transport.abilities = abilities
    transport.delete(PROBE_NAME)
    return abilities


def require_fit(device: Device, abilities: Abilities) -> None:
    if abilities.basis is None and not device.in_place:
        raise TransferError(
            f"{device.name} cannot make hard links, which a crash-safe overwrite needs",
            hint="format it with ext4 or the like, or set `overwrite: in-place` for this device",
        )


def _make_sample(top: Path) -> Path:
    top.mkdir()
    for name in ("plain", "linked", "mode", "acl", "xattr", "case", "CASE", _ODD_NAME):
        (top / name).write_bytes(os.fsencode(name))
    os.utime(top / "plain", ns=(_MTIME_NS, _MTIME_NS))
    (top / "mode").chmod(0o741)
    (top / "symlink").symlink_to("/absolute/../target")
    os.link(top / "linked", top / "linked-too")
    os.mkfifo(top / "fifo")
    with suppress(OSError):
        os.mknod(top / "node", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    with suppress(OSError):
        os.setxattr(top / "acl", _ACL_NAME, _ACL)
    with suppress(OSError):
        os.setxattr(top / "xattr", "user.backupd", b"kept")
    return top


def _send_with_most_options(transport: Transport, sample: Path) -> Keeps:
    """An rsync that lacks an option refuses the whole transfer, so leave them out until it agrees."""
    refusals = []
    hashes: tuple[Literal["xxh128", "md5"], ...] = ("xxh128", "md5")
    for acls, xattrs in ((True, True), (False, True), (True, False), (False, False)):
        for algorithm in hashes:
            keeps = Keeps(acls=acls, xattrs=xattrs, hash=algorithm, fake_super=transport.device.fake_super)
            options = ["-rI", f"--chown={_OWNER}:{_OWNER}", *preserving_options(keeps, sparse=False)]
            exit_code, stderr = transport.rsync.attempt([*options, f"{sample}/", transport.rsync.url(_FIRST)])
            if exit_code in (0, 23) and b"No space left" not in stderr:
                return keeps
            refusals.append((exit_code, stderr))
    judge(f"write to {transport.device.location}", *refusals[-1])
    raise DiskFull(f"cannot write to {transport.device.location}: the disk is full")


def _find_what_is_kept(transport: Transport, sample: Path, back: Path) -> Keeps:
    offered = _send_with_most_options(transport, sample)
    items: dict[bytes, Item] = {}
    arguments = ["-r", *preserving_options(offered, sparse=False), transport.rsync.url(_FIRST), f"{back}/"]
    _, stderr = transport.rsync.attempt_items(arguments, lambda item: items.update({item.path: item}))

    def survived(name: str, look: Callable[[Path], object]) -> bool:
        with suppress(OSError):
            return look(back / name) == look(sample / name)
        return False

    if not survived("plain", Path.read_bytes):
        cause = os.fsdecode(stderr).strip().partition("\n")[0] or "a trial file did not come back"
        raise TransferError(f"cannot read back from {transport.device.location}: {cause}")
    return replace(
        offered,
        owners=items[b"/plain"].uid == _OWNER,
        modes=survived("mode", lambda path: path.lstat().st_mode),
        symlinks=survived("symlink", os.readlink),
        hard_links=survived("linked", lambda path: path.lstat().st_nlink),
        acls=offered.acls and survived("acl", os.listxattr),
        xattrs=offered.xattrs and survived("xattr", os.listxattr),
        fifos=survived("fifo", Path.is_fifo),
        device_nodes=survived("node", lambda path: path.lstat().st_rdev),
        letter_case=survived("case", Path.read_bytes) and survived("CASE", Path.read_bytes),
        any_name=survived(_ODD_NAME, Path.read_bytes),
    )


def _find_basis(transport: Transport, sample: Path, keeps: Keeps) -> Literal["relative", "absolute"] | None:
    """A wrong form of --link-dest copies everything and reports no error."""
    forms: tuple[Literal["relative", "absolute"], ...] = ("relative", "absolute")
    for form in forms if keeps.hard_links else ():
        transport.abilities = Abilities(basis=form)
        transport.delete(_SECOND)
        items: list[Item] = []
        options = ["-t", f"--link-dest={transport.basis_path(_FIRST)}"]
        transport.rsync.attempt_items(
            [*options, f"{sample}/plain", transport.rsync.url(_SECOND)], items.append
        )
        if any(item.action == b"h" for item in items):
            return form
    return None


def _try_far_end(transport: Transport, sample: Path, abilities: Abilities) -> Abilities:
    def holds(tree: str, path: bytes) -> bool:
        paths: list[bytes] = []
        transport.list_paths(tree, paths.append)
        return path in paths

    shell = shell_tools = removes_lists = False
    if transport.device.location.transport == "ssh":
        with suppress(TransferError):
            transport.abilities = Abilities(shell=True)
            transport.flush()
            shell = holds(_FIRST, b"/plain")
            Shell(transport.rsync).link(_FIRST, _SECOND, [b"/mode"])
            Shell(transport.rsync).remove(_FIRST, [b"/mode"])
            Shell(transport.rsync).replace_small(_SMALL_FILE, b"")
            transport.delete(_SMALL_FILE)
            shell_tools = shell and holds(_SECOND, b"/mode") and not holds(_FIRST, b"/mode")
    transport.abilities = Abilities()
    with suppress(TransferError):
        transport.remove_paths(_FIRST, [b"/plain"])
        removes_lists = not holds(_FIRST, b"/plain")
    fsync, nanoseconds = (
        transport.rsync.attempt([option, f"{sample}/plain", transport.rsync.url(_FIRST)])[0] == 0
        for option in ("--fsync", EXACT_TIMES)
    )
    nanoseconds &= abilities.nanoseconds
    return replace(
        abilities,
        shell=shell,
        shell_tools=shell_tools,
        removes_lists=removes_lists,
        fsync=fsync,
        nanoseconds=nanoseconds,
    )
