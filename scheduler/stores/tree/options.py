"""The rsync options by which files travel to and from a tree."""

import os

from scheduler.formats.marker import FilesystemFeatures


def preserving_options(keeps: FilesystemFeatures, sparse: bool) -> list[str]:
    """`-aHAXS` without recursion, less what the device cannot hold."""
    wanted = {
        "-p": keeps.modes,
        "-o": keeps.owners,
        "-g": keeps.owners,
        "-l": keeps.symlinks,
        "-H": keeps.hard_links,
        "-A": keeps.acls,
        "-X": keeps.xattrs,
        "-S": sparse,
        "--specials": keeps.fifos,
        "--devices": keeps.fifos and keeps.device_nodes,
    }
    return ["-t", "--numeric-ids", *(option for option, on in wanted.items() if on), *reading_options(keeps)]


def storing_options(keeps: FilesystemFeatures, sparse: bool) -> list[str]:
    # A receiver that is not root could otherwise not read its own files.
    readable = ["--chmod=Du+rx,Fu+r"] if not keeps.owners or os.geteuid() != 0 else []
    # These are the modes that rsync creates with. An old daemon in a chroot fails at any chmod.
    modes = readable if keeps.modes else ["--chmod=D700,F600"]
    return [*preserving_options(keeps, sparse), "--force", *modes]


def reading_options(keeps: FilesystemFeatures) -> list[str]:
    """What it takes to see a tree's entries as they were stored."""
    return [hash_option(keeps), *(["-M--fake-super"] if keeps.fake_super else [])]


def hash_option(keeps: FilesystemFeatures) -> str:
    return f"--checksum-choice={keeps.hash}"
