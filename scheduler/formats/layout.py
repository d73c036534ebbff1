"""Where things lie in a device's directory, and the note left there for whoever finds the disk."""

import stat

from scheduler.formats.manifest import MANIFEST_NAME
from scheduler.formats.marker import MARKER_NAME, Keeps, TreeName

PROBE_NAME = ".probe"  # There only during a trial run.
NOTE_NAME = "RESTORE.txt"
NOTE = f"""\
This directory holds one backup, made by backupd. You do not need backupd to get it back.

1. Open {MARKER_NAME}. Under "backup", "tree" says which of the folders a and b holds the
   backup, and "started" when it was made (seconds since 1970: date -d @NUMBER).
   The other folder is incomplete. If {MARKER_NAME} is lost, take the folder that has a
   {MANIFEST_NAME}.
2. Everything lies under its original absolute path in that folder's "files". For example:

       cp -a a/files/home /mnt/new-disk/
       rsync -aHAXS --numeric-ids THIS-HOST:THIS-DIRECTORY/a/files/home /mnt/new-disk/

   If "fake_super" is true in {MARKER_NAME}, use the second form and add -M--fake-super.

Copy; never edit, move or delete anything in here.

With backupd, which also checks every file and puts back what this disk could not keep:

       backupd restore --from THIS-DIRECTORY --to /mnt/new-disk
"""


def files_of(tree: TreeName) -> str:
    return f"{tree}/files"


def manifest_of(tree: TreeName) -> str:
    return f"{tree}/{MANIFEST_NAME}"


def kinds_left_out(keeps: Keeps) -> frozenset[int]:
    """File types that only the manifest records, because the tree cannot hold them."""
    kept = {
        stat.S_IFLNK: keeps.symlinks,
        stat.S_IFIFO: keeps.fifos,
        stat.S_IFSOCK: keeps.fifos,
        stat.S_IFBLK: keeps.fifos and keeps.device_nodes,
        stat.S_IFCHR: keeps.fifos and keeps.device_nodes,
    }
    return frozenset(kind for kind, is_kept in kept.items() if not is_kept)
