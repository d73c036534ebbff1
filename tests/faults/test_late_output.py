"""A child's last words are never lost, and one that we have stopped never passes for finished."""

import os

import pytest

from scheduler.stores.restic.runner import Restic
from scheduler.system.process import run_streaming
from scheduler.system.watchdog import StallWatchdog
from tests.support.waiting import wait_until


class Descheduled(StallWatchdog):
    """As on a busy machine, the child speaks and ends between a silent wait and our next look at it."""

    def __init__(self, top):
        super().__init__(60)
        self._top = top
        self.script = f"until [ -e {top}/go ]; do sleep 0.01; done; echo $$ > {top}/pid; echo last words"

    def check(self):
        if not (go := self._top / "go").exists():
            go.touch()
            pid_file = self._top / "pid"
            pid = int(wait_until(lambda: pid_file.exists() and pid_file.read_text(), "the child to go on"))
            os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)


@pytest.fixture
def restic_that(world, monkeypatch):
    def make(script, watchdog):
        world.add_device("restic-local")
        world.configure(max_backups=2)
        world.put_on_path("restic", script)
        monkeypatch.setenv("PATH", world.env["PATH"])
        return Restic(world.job().device("d1"), str(world.top / "home"), watchdog)

    return make


def test_the_last_words_of_a_command_are_read(tmp_path):
    watchdog, lines = Descheduled(tmp_path), []
    assert run_streaming(["sh", "-c", watchdog.script], watchdog, lines.append) == (0, b"")
    assert lines == [b"last words"]


def test_the_last_words_of_restic_are_read(tmp_path, restic_that):
    watchdog = Descheduled(tmp_path)
    assert restic_that(watchdog.script, watchdog).run(["snapshots"]).output == b"last words\n"


def test_a_restic_that_exits_0_when_it_is_stopped_has_failed(restic_that):
    retrying = "for _ in $(seq 99); do echo returned error, retrying after >&2; sleep 0.1; done"
    script = f"trap 'exit 0' INT; {retrying}"
    assert restic_that(script, StallWatchdog(60)).run(["check"], is_patient=False).exit_code == 130
