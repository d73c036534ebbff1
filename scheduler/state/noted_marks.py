"""The infected marks that a user has set but that are on no device yet. They belong to no job.

Each is kept under the digest of its backup's manifest. An empty reason takes a mark back.
"""

import os
from collections.abc import Mapping
from contextlib import closing

from scheduler.state.store import Records, State


def directory() -> str:
    base = os.environ.get("XDG_STATE_HOME", "")
    return os.path.join(
        base if os.path.isabs(base) else os.path.expanduser("~/.local/state"), "backupd-marks"
    )


def read() -> dict[str, str]:
    if not os.path.isdir(directory()):
        return {}
    with closing(State(directory())) as state:
        return Records(state, "infection", str).all()


def change(marks: Mapping[str, str | None]) -> None:
    """None removes a note."""
    with closing(State(directory(), create=True)) as state, state.transaction():
        notes = Records(state, "infection", str)
        for digest, reason in marks.items():
            if reason is None:
                notes.delete(digest)
            else:
                notes.put(reason, digest)
