"""A state machine over real directories: after every step, each device equals a copy made at its time."""

import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from scheduler.system.files import remove_entry
from tests.support.kills import crash_at_step
from tests.support.trees import ODD_NAMES, describe, rewrite_keeping_size_and_time
from tests.support.world import World

EXAMPLES = int(os.environ.get("BACKUPD_TEST_EXAMPLES", "12"))
names = st.sampled_from([b"a", b"b", b"A", *ODD_NAMES]).map(os.fsdecode)
picks = st.integers(0, 1000)
edits = st.lists(
    st.tuples(
        st.sampled_from(
            ["write", "mkdir", "symlink", "link", "rename", "delete", "chmod", "xattr", "stealth"]
        ),
        picks,
        picks,
        names,
    ),
    min_size=1,
    max_size=6,
)
devices = st.sampled_from([None, "d1", "d1", "d2", "d3"])


class Stop(BaseException):
    pass


class Histories(RuleBasedStateMachine):
    @initialize()
    def begin(self):
        self.world = World(Path(tempfile.mkdtemp(prefix="backupd-histories-")).resolve(), None)
        self.world.add_device()
        self.world.add_device()
        self.world.add_device(overwrite="in-place")
        self.world.set_up([], guard={"enabled": False})
        self.copies = {}
        self.attempt(lambda: self.world.backup("d2"))

    def teardown(self):
        if hasattr(self, "world"):
            remove_entry(bytes(self.world.top))

    def attempt(self, back_up):
        copy = self.world.new_directory()
        subprocess.run(["cp", "-a", self.world.source, copy], check=True)
        back_up()
        self.copies[self.world.clock.now] = describe(copy)

    def change(self, edits):
        top = self.world.source
        for kind, first, second, name in edits:
            paths = sorted(top.rglob("*"))
            directories = [top, *(it for it in paths if it.is_dir() and not it.is_symlink())]
            old, new = paths[first % len(paths)], directories[second % len(directories)] / name
            if len(paths) < 3:
                kind = "write"
            with suppress(OSError):  # Not every random edit is possible.
                self.apply(kind, old, new, first)

    @staticmethod
    def apply(kind, old, new, number):
        is_file = old.is_file() and not old.is_symlink()
        if kind in ("mkdir", "symlink", "link") or (kind == "write" and (new.is_symlink() or new.is_dir())):
            remove_entry(bytes(new))
        match kind:
            case "write":
                new.write_bytes(b"%d" % number * number)
            case "mkdir":
                new.mkdir()
            case "symlink":
                new.symlink_to(old.name)
            case "link" if is_file:
                os.link(old, new)
            case "rename":
                old.rename(new)
            case "delete":
                remove_entry(bytes(old))
            case "chmod" if not old.is_symlink():
                old.chmod(number & 0o277 | (0o400 if is_file else 0o500))
            case "xattr":
                os.setxattr(old, "user.mark", b"%d" % number, follow_symlinks=False)
            case "stealth" if is_file:
                rewrite_keeping_size_and_time(old)

    @rule(edits=edits, device=devices)
    def back_up(self, edits, device):
        self.change(edits)
        self.attempt(lambda: self.world.backup(device))

    @rule(edits=edits, device=devices, step=st.integers(1, 12))
    def interrupt(self, edits, device, step):
        steps = []

        def report(label, done, total):
            steps.append(label)
            if len(steps) == step:
                raise Stop

        def back_up():
            with suppress(Stop):
                self.world.backup(device, report=report)

        self.change(edits)
        self.attempt(back_up)

    @rule(edits=edits, device=devices.filter(bool), step=st.integers(1, 40))
    def kill(self, edits, device, step):
        self.change(edits)
        self.attempt(lambda: crash_at_step(self.world, device, step))

    @rule()
    def restart_without_the_state(self):
        shutil.rmtree(self.world.state_dir, ignore_errors=True)

    @invariant()
    def every_device_holds_the_source_of_its_time(self):
        times = self.world.backup_times()
        assert times["d2"] is not None
        for device, time in times.items():
            if time is not None:
                assert self.world.restored(device) == self.copies[time]
                assert describe(self.world.stored(device)) == self.copies[time]


def test_random_edits_backups_and_interruptions():
    chosen = settings(
        max_examples=EXAMPLES,
        stateful_step_count=12,
        derandomize=True,
        phases=[Phase.generate],  # Shrinking would take an hour, and the steps are few.
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Histories, settings=chosen)
