import os
import pty
import subprocess
from contextlib import suppress

from tests.support.world import BACKUPD


def on_a_terminal(world, command, **variables):
    ours, theirs = pty.openpty()
    env = {name: value for name, value in world.env.items() if name != "NO_COLOR"} | {"TERM": "xterm"}
    shown = b""
    with subprocess.Popen([BACKUPD, command], env=env | variables, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                if b"daemon_started" in chunk:
                    process.terminate()
                shown += chunk
    return shown
