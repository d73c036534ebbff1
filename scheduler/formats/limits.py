"""What a device cannot keep, in words."""

import os
import stat

from msgspec.structs import replace

from scheduler.config.model import Device
from scheduler.errors import TransferError
from scheduler.formats.listing import STAT, Listing
from scheduler.formats.marker import Abilities, FilesystemFeatures

_PROTOCOL_OF_RSYNC_3_1 = 31
_LOSSES = {
    "owners": "owners",
    "modes": "permissions",
    "symlinks": "symlinks",
    "fifos": "FIFOs and sockets",
    "device_nodes": "device nodes",
}


def require_fit(device: Device, abilities: Abilities) -> None:
    if is_too_old(abilities.protocol):
        raise TransferError(
            f"the rsync on {device.name} is too old: it must be 3.1.0 or later",
            hint="upgrade rsync at the far end, then run `backupd init`",
        )
    if not abilities.shares_files and not device.in_place:
        # Where links between the sources' files are kept, the filesystem is not at fault.
        remedy = (
            "let its rsync use --link-dest"
            if abilities.keeps.hard_links
            else "format it with ext4 or the like"
        )
        raise TransferError(
            f"{device.name} cannot make hard links, which a crash-safe overwrite needs",
            hint=f"{remedy}, or set `overwrite: in-place` for this device",
        )


def is_too_old(protocol: int) -> bool:
    return 0 < protocol < _PROTOCOL_OF_RSYNC_3_1


def describe_limits(keeps: FilesystemFeatures) -> list[str]:
    """What the user must be told about a device."""
    limits = []
    # Users other than root cannot restore foreign owners or device nodes on any device.
    matters = [name for name in _LOSSES if os.geteuid() == 0 or name not in ("owners", "device_nodes")]
    if recorded := [_LOSSES[name] for name in matters if not getattr(keeps, name)]:
        limits.append(
            f"cannot keep {', '.join(recorded)}: `backupd restore` puts them back, a plain copy does not"
        )
    lost = {
        "hard links": keeps.hard_links,
        "ACLs": keeps.acls,
        "extended attributes": keeps.xattrs,
        "privileged attributes such as file capabilities": keeps.owners or not keeps.xattrs or os.geteuid(),
    }
    if names := [name for name, is_kept in lost.items() if not is_kept]:
        limits.append(f"cannot keep {', '.join(names)}: they are lost in its backup")
    if not keeps.letter_case:
        limits.append("ignores letter case: of names that differ only in case, one is kept")
    if not keeps.any_name:
        limits.append('cannot hold names with characters such as : * ? ": those files are left out')
    return limits


def keeps_that_matter(keeps: FilesystemFeatures, listing: Listing) -> FilesystemFeatures:
    """Overlook the types of file that these sources do not have."""
    if keeps.symlinks and keeps.fifos and keeps.device_nodes:
        return keeps
    rows = (row for directory in listing.directories.values() for row in STAT.iter_unpack(directory.stats))
    kinds = {mode & 0o170000 for mode, *_ in rows}
    return replace(
        keeps,
        symlinks=keeps.symlinks or stat.S_IFLNK not in kinds,
        fifos=keeps.fifos or kinds.isdisjoint((stat.S_IFIFO, stat.S_IFSOCK)),
        device_nodes=keeps.device_nodes or kinds.isdisjoint((stat.S_IFBLK, stat.S_IFCHR)),
    )
