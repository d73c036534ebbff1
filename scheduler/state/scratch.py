"""A copy of the state that a dry run may write to."""

from scheduler.state.store import State


def scratch_copy(state: State) -> State:
    """It lives in memory, and is gone when it is closed."""
    copy = State(state.directory, blank=True)
    for row in state.query("SELECT kind, name, value FROM records"):
        copy.query("INSERT INTO records VALUES (?, ?, ?)", *row)
    for row in state.query("SELECT id, kind, value FROM runs"):
        copy.query("INSERT INTO runs VALUES (?, ?, ?)", *row)
    return copy
