"""Whether a stored file still looks as it did when it was stored."""

from scheduler.formats.listing import Stat
from scheduler.formats.marker import FilesystemFeatures

_TIMES_THAT_ALL_KEEP_S = range(400_000_000, 2_000_000_000)  # Outside 1982 to 2033, some clamp them.


def is_stored_as_listed(row: Stat, size: int, mtime_s: int, keeps: FilesystemFeatures) -> bool:
    """Only regular files are judged. A ctime of zero may mean that the file changed as it was stored."""
    if not row.is_file:
        return True
    listed_s = row.mtime_ns // 1_000_000_000
    # The filesystems that keep no modes also round times, or shift them with the time zone.
    is_time_telling = keeps.modes and row.ctime_ns != 0 and listed_s in _TIMES_THAT_ALL_KEEP_S
    return size == row.size and (abs(mtime_s - listed_s) <= 1 or not is_time_telling)
