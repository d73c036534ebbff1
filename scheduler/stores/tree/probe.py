"""A trial run: store a small tree of awkward files on the device, fetch it back, and see what survived."""

import os
import re
import stat
import struct
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, get_args

from msgspec.structs import replace

from scheduler.errors import DiskFull, TransferError
from scheduler.formats.limits import is_too_old
from scheduler.formats.marker import NAME_MAX, Abilities, BasisForm, FilesystemFeatures, Marker
from scheduler.rsync.complaints import judge
from scheduler.rsync.output import TELL_PROTOCOL, protocol_in
from scheduler.rsync.runner import EXACT_TIMES
from scheduler.stores.tree.items import Item
from scheduler.stores.tree.layout import PROBE_NAME
from scheduler.stores.tree.options import preserving_options
from scheduler.stores.tree.transports.base import Transport
from scheduler.stores.tree.transports.shell import Shell

Hash = Literal["xxh128", "md5"]

_FIRST, _SECOND = f"{PROBE_NAME}/first", f"{PROBE_NAME}/second"
_NAMES = f"{PROBE_NAME}/names"
_SMALL_FILE = f"{PROBE_NAME}-file"
_OWNER = 54321
_MTIME_NS = 1_700_000_000_123_456_789
_ODD_NAME = os.fsdecode(b'odd:"*?\xff.')
_LONG_NAME = "n" * NAME_MAX
_SHORTEST_LIMIT = 30
# There are three, since FUSE may for a while go on showing a single link for the first.
_LINKED_NAMES = ("linked", "linked-2", "linked-3")
_ACL_NAME = "system.posix_acl_access"
# Version 2; then the owner, one named user, the group, the mask and others.
_ACL = struct.pack("<I", 2) + b"".join(
    struct.pack("<HHi", *entry)
    for entry in ((1, 6, -1), (2, 4, _OWNER), (4, 4, -1), (16, 4, -1), (32, 0, -1))
)


def probe(connection: Transport, scratch_parent: str, marker: Marker) -> Abilities:
    """The directory must bear this marker, which is the job's, and the caller must hold the write lock."""
    connection.watchdog.step(f"trying out {connection.device.name}")
    transport = connection.using(Abilities())
    is_remote = not transport.is_local
    protocol = _find_protocol(transport) if is_remote else 0
    if is_too_old(protocol):
        return replace(marker.abilities, probed_as=transport.route, protocol=protocol)
    # With another hash, a new backup could share no file with those that are there.
    must_keep_md5 = marker.backups and marker.abilities.keeps.hash == "md5"
    hashes: Sequence[Hash] = ("md5",) if must_keep_md5 else ("xxh128", "md5")
    transport.delete(PROBE_NAME)
    transport.make_directories(_FIRST)
    with tempfile.TemporaryDirectory(prefix="probe-", dir=scratch_parent) as scratch:
        sample = _make_sample(Path(scratch, "sample"))
        _require_access_to_foreign_directories(transport, sample)
        keeps = _find_what_is_kept(transport, sample, back := Path(scratch, "returned"), hashes)
        abilities = Abilities(
            transport.route,
            keeps,
            _find_basis(transport, sample),
            nanoseconds=(back / "plain").stat().st_mtime_ns == _MTIME_NS,
            protocol=protocol,
            longest_name=_find_longest_name(transport, keeps, sample, back),
        )
        if is_remote:
            abilities = _try_far_end(transport, sample, abilities)
    transport.delete(PROBE_NAME)
    return abilities


def _find_protocol(transport: Transport) -> int:
    lines: list[bytes] = []
    transport.rsync.attempt([TELL_PROTOCOL, "--list-only", "-d", transport.rsync.url()], lines.append)
    return protocol_in(lines)


def _make_sample(top: Path) -> Path:
    top.mkdir()
    for name in ("plain", "linked", "mode", "acl", "xattr", "case", "CASE", _ODD_NAME):
        (top / name).write_bytes(os.fsencode(name))
    os.utime(top / "plain", ns=(_MTIME_NS, _MTIME_NS))
    (top / "mode").chmod(0o741)
    (top / "symlink").symlink_to("/absolute/../target")
    for name in _LINKED_NAMES[1:]:
        os.link(top / _LINKED_NAMES[0], top / name)
    with suppress(OSError):
        (top / _LONG_NAME).touch()
    os.mkfifo(top / "fifo")
    with suppress(OSError):
        os.mknod(top / "node", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    with suppress(OSError):
        os.setxattr(top / "acl", _ACL_NAME, _ACL)
    with suppress(OSError):
        os.setxattr(top / "xattr", "user.backupd", b"kept")
    return top


def _giving_away(sample: Path) -> list[str]:
    """--chown would be sent with a wildcard, which older daemons take literally."""
    ours = sample.stat()
    return ["--numeric-ids", f"--usermap={ours.st_uid}:{_OWNER}", f"--groupmap={ours.st_gid}:{_OWNER}"]


def _require_access_to_foreign_directories(transport: Transport, sample: Path) -> None:
    """This is tried by itself, since rsync -H hangs in a directory that it has shut itself out of."""
    only_plain = ["--include=/plain", "--exclude=*"]
    arguments = ["-rog", *_giving_away(sample), *only_plain, f"{sample}/", transport.rsync.url(_FIRST)]
    exit_code, stderr = transport.rsync.attempt(arguments)
    if exit_code != 0 and re.search(rb"plain.*Permission denied", stderr):
        raise TransferError(
            f"cannot write to {transport.device.location}: rsync may give a directory to another user "
            "there, but may not write into it afterwards",
            hint="root needs CAP_DAC_OVERRIDE for that: grant it, or use another user",
        )


def _send_with_most_options(transport: Transport, sample: Path, hashes: Sequence[Hash]) -> FilesystemFeatures:
    """An rsync that lacks an option refuses the whole transfer, so leave them out until it agrees."""
    for acls, xattrs in ((True, True), (False, True), (True, False), (False, False)):
        for algorithm in hashes:
            keeps = FilesystemFeatures(
                acls=acls, xattrs=xattrs, hash=algorithm, fake_super=transport.device.fake_super
            )
            options = ["-rI", *_giving_away(sample), *preserving_options(keeps, sparse=False)]
            exit_code, stderr = transport.rsync.attempt([*options, f"{sample}/", transport.rsync.url(_FIRST)])
            if exit_code in (0, 23) and b"No space left" not in stderr:
                return keeps
    judge(f"write to {transport.device.location}", exit_code, stderr)
    raise DiskFull(f"cannot write to {transport.device.location}: the disk is full")


def _find_what_is_kept(
    transport: Transport, sample: Path, back: Path, hashes: Sequence[Hash]
) -> FilesystemFeatures:
    offered = _send_with_most_options(transport, sample, hashes)
    items: dict[bytes, Item] = {}
    arguments = ["-r", *preserving_options(offered, sparse=False), transport.rsync.url(_FIRST), f"{back}/"]
    _, stderr = transport.run_with_items(arguments, lambda item: items.update({item.path: item}))

    def survived(name: str, look: Callable[[Path], object]) -> bool:
        with suppress(OSError):
            return look(back / name) == look(sample / name)
        return False

    if not survived("plain", Path.read_bytes):
        cause = os.fsdecode(stderr).strip().partition("\n")[0] or "a trial file did not come back"
        raise TransferError(f"cannot read back from {transport.device.location}: {cause}")
    modes = survived("mode", lambda path: path.lstat().st_mode)
    return replace(
        offered,
        owners=items[b"/plain"].uid == _OWNER,
        modes=modes,
        symlinks=survived("symlink", os.readlink),
        hard_links=any(
            (back / name).exists() and (back / name).stat().st_nlink > 1 for name in _LINKED_NAMES
        ),
        acls=offered.acls and modes and survived("acl", os.listxattr),  # -A implies -p.
        xattrs=offered.xattrs and survived("xattr", os.listxattr),
        fifos=survived("fifo", Path.is_fifo),
        device_nodes=survived("node", lambda path: path.lstat().st_rdev),
        letter_case=survived("case", Path.read_bytes) and survived("CASE", Path.read_bytes),
        any_name=survived(_ODD_NAME, Path.read_bytes),
    )


def _find_basis(transport: Transport, sample: Path) -> BasisForm | None:
    """A wrong form of --link-dest copies everything and reports no error."""
    forms: tuple[BasisForm, ...] = get_args(BasisForm)
    for form in forms:
        transport.delete(_SECOND)
        items: list[Item] = []
        destination = PROBE_NAME if form == "below" else _SECOND
        basis = transport.using(Abilities(basis=form)).basis_path(_FIRST, destination)
        arguments = ["-t", f"--link-dest={basis}", f"{sample}/plain", transport.rsync.url(destination)]
        transport.run_with_items(arguments, items.append)
        if any(item.action == b"h" for item in items):
            return form
    return None


def _find_longest_name(transport: Transport, keeps: FilesystemFeatures, sample: Path, back: Path) -> int:
    """Encrypted folders hold fewer bytes than usual, and rsync's temporary names take some of those."""
    if not os.path.exists(sample / _LONG_NAME) or os.path.exists(back / _LONG_NAME):
        return NAME_MAX
    (names := sample.with_name("names")).mkdir()
    for length in range(_SHORTEST_LIMIT, NAME_MAX):
        (names / _LONG_NAME[:length]).touch()
    transport.rsync.attempt(["-r", f"{names}/", transport.rsync.url(_NAMES)])
    items: list[Item] = []
    transport.describe(_NAMES, keeps, items.append)
    return max((len(item.path) - 1 for item in items), default=NAME_MAX)


def _try_far_end(transport: Transport, sample: Path, abilities: Abilities) -> Abilities:
    def holds(tree: str, path: bytes, lister: Transport = transport) -> bool:
        paths: list[bytes] = []
        lister.list_paths(tree, paths.append)
        return path in paths

    shell = shell_tools = removes_lists = False
    if transport.device.location.transport == "ssh":
        with suppress(TransferError):
            Shell(transport.rsync).flush()
            shell = Shell(transport.rsync).read_small(f"{_FIRST}/plain", 100).endswith(b"plain")
            Shell(transport.rsync).link(_FIRST, _SECOND, [b"/mode"])
            Shell(transport.rsync).remove(_FIRST, [b"/mode"])
            Shell(transport.rsync).replace_small(_SMALL_FILE, b"")
            transport.delete(_SMALL_FILE)
            lister = transport.using(Abilities(shell=True, shell_tools=True))
            shell_tools = shell and holds(_SECOND, b"/mode", lister) and not holds(_FIRST, b"/mode")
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
