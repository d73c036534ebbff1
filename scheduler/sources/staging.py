"""How the directory in which a restore is staged is known, since it may lie in a source."""

STAGING_PREFIX = b".backupd-restore-"
NOTE_NAME = b"README.txt"


def is_staging(path: bytes, names: list[bytes]) -> bool:
    """Its files are unchecked, and may be only parts."""
    return (
        STAGING_PREFIX in path and path.rpartition(b"/")[2].startswith(STAGING_PREFIX) and NOTE_NAME in names
    )
