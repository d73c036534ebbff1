import os
import pty
import subprocess
from contextlib import suppress

import pytest

from tests.support.world import BACKUPD


@pytest.mark.long
def test_a_terminal_shows_each_step_and_a_pipe_none(world):
    world.add_device(bandwidth_limit="200kB/s")
    world.set_up(["local"])
    (world.source / "large").write_bytes(os.urandom(300_000))
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen(
        [BACKUPD, "backup"], env=world.env | {"TERM": "xterm"}, stdout=theirs, stderr=theirs
    ):
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    frames = shown.decode().split("\r")
    assert any("copying" in frame and "%" in frame for frame in frames)
    assert any("flushing" in frame for frame in frames)
    assert not any("flushing" in frame and "%" in frame for frame in frames)
    assert world.run("backup").stderr == ""
