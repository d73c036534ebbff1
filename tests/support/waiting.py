import time
from contextlib import suppress
from pathlib import Path


def wait_until(condition, what, timeout_s=90, poll_s=0.02):
    """Return the condition's first true value. The timeout only keeps a failing test from hanging."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(poll_s)
    return value


def processes_naming(text, program="rsync"):
    """The ids of the running `program`s with this text among their arguments."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = (entry / "cmdline").read_bytes().split(b"\0")
            if words[0].endswith(program.encode()) and any(str(text).encode() in word for word in words):
                found.append(int(entry.name))
    return found
