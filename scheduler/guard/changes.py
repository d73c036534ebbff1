"""What the guard is told about the sources: regular files only."""

from dataclasses import dataclass, field
from typing import NamedTuple


class FileChange(NamedTuple):
    path: bytes  # The absolute path inside a backup.
    size: int
    inode: int
    mtime_ns: int


@dataclass
class Changes:
    """The difference between the last backup and a scan.

    With a `scale` above 1 the lists hold one in `scale` of the changes, chosen by a hash of the base
    name up to its first dot, so that both halves of a rename are kept or dropped together.
    """

    previous_files: int = 0  # This counts every file of the last backup, whatever the scale.
    modified: list[tuple[FileChange, FileChange]] = field(default_factory=list)  # Each is (old, new).
    added: list[FileChange] = field(default_factory=list)
    removed: list[FileChange] = field(default_factory=list)
    scale: float = 1.0
