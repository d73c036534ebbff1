"""Lets SIGTERM unwind a command as Ctrl-C does, so that hooks run and the journal is written."""

import signal
from types import FrameType


def unwind_on_termination() -> None:
    def interrupt(number: int, frame: FrameType | None) -> None:
        signal.signal(
            signal.SIGTERM, lambda number, frame: None
        )  # A second one must not cut the clean-up short.
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
