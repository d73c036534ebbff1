"""What a device cannot keep, in words."""

import os
import stat

from msgspec.structs import replace

from scheduler.formats.listing import STAT, Listing
from scheduler.formats.marker import Keeps

_LOSSES = {
    "owners": "owners",
    "modes": "permissions",
    "symlinks": "symlinks",
    "fifos": "FIFOs and sockets",
    "device_nodes": "device nodes",
}


def describe_limits(keeps: Keeps) -> list[str]:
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


def keeps_that_matter(keeps: Keeps, listing: Listing) -> Keeps:
    """Overlook the types of file that these sources do not have."""
    if keeps.symlinks and keeps.fifos and keeps.device_nodes:
        return keeps
    modes = {row[0] for it in listing.directories.values() for row in STAT.iter_unpack(it.stats)}
    kinds = {mode & 0o170000 for mode in modes}
    return replace(
        keeps,
        symlinks=keeps.symlinks or stat.S_IFLNK not in kinds,
        fifos=keeps.fifos or kinds.isdisjoint((stat.S_IFIFO, stat.S_IFSOCK)),
        device_nodes=keeps.device_nodes or kinds.isdisjoint((stat.S_IFBLK, stat.S_IFCHR)),
    )
