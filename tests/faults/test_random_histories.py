"""A state machine over real directories: after every step, each backup equals a copy made at its time."""

import os
import re
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from scheduler.devices.forgetting import find_forgettable, forget
from scheduler.devices.holds import set_hold
from scheduler.devices.recover import recover
from scheduler.formats.marker import Hold
from scheduler.system.files import remove_entry
from tests.support.kills import crash_at_step
from tests.support.trees import ODD_NAMES, describe, rewrite_keeping_size_and_time
from tests.support.world import World

pytestmark = pytest.mark.long

EXAMPLES = int(os.environ.get("BACKUPD_TEST_EXAMPLES", "12"))
EXPECTED_REFUSALS = "d1 is full|none of them may be dropped"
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
        self.world.add_device(max_backups=4, max_size="1.3MB")
        self.world.add_device()
        self.world.add_device(overwrite="in-place")
        self.world.set_up([], guard={"enabled": False})
        self.copies, self.held, self.restored = {}, set(), set()
        for device in ("d2", "d1", "d1"):
            self.attempt(partial(self.try_to_back_up, device))

    def teardown(self):
        if hasattr(self, "world"):
            remove_entry(bytes(self.world.top))

    def attempt(self, back_up):
        copy = self.world.new_directory()
        subprocess.run(["cp", "-a", self.world.source, copy], check=True)
        back_up()
        self.copies[self.world.clock.now] = describe(copy)

    def try_to_back_up(self, device, **options):
        run = self.world.attempt(device, **options)
        assert run.succeeded or re.search(EXPECTED_REFUSALS, run.error), run.error
        assert not any("rebuilt" in warning for warning in run.warnings)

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
        self.attempt(partial(self.try_to_back_up, device))

    @rule(edits=edits, device=devices, step=st.integers(1, 14))
    def interrupt(self, edits, device, step):
        steps = []

        def report(label, done, total):
            steps.append(label)
            if len(steps) == step:
                raise Stop

        def back_up():
            with suppress(Stop):
                self.try_to_back_up(device, report=report)

        self.change(edits)
        self.attempt(back_up)

    @rule(edits=edits, device=devices.filter(bool), step=st.integers(1, 40))
    def kill(self, edits, device, step):
        self.change(edits)
        self.attempt(lambda: crash_at_step(self.world, device, step, refusals=EXPECTED_REFUSALS))

    @rule(size=st.sampled_from([0, 300_000, 300_000, 600_000, 2_000_000]), make_room=st.booleans())
    def fill_the_device(self, size, make_room):
        remove_entry(bytes(ballast := self.world.source / "ballast"))
        ballast.write_bytes(os.urandom(size))
        self.attempt(partial(self.try_to_back_up, "d1", make_room=make_room))
        if size > 1_000_000:
            ballast.unlink()

    @rule(pick=picks)
    def hold_or_release(self, pick):
        job, ids = self.job_with_its_state(), list(self.world.listed("d1"))
        backup_id = ids[pick % len(ids)]
        set_hold(job, backup_id, None if backup_id in self.held else Hold("kept"))
        self.held ^= {backup_id}

    @rule(pick=picks)
    def forget_one(self, pick):
        job, ids = self.job_with_its_state(), list(self.world.listed("d1"))
        if len(ids) > 1 and (backup_id := ids[pick % len(ids)]) not in self.held:
            with job.writing():
                forget(job, find_forgettable(job, [backup_id]))
            assert list(self.world.listed("d1")) == [other for other in ids if other != backup_id]

    def job_with_its_state(self):
        job = self.world.job()
        with job.writing():
            recover(job)
        return job

    @rule()
    def restart_without_the_state(self):
        shutil.rmtree(self.world.state_dir, ignore_errors=True)

    @invariant()
    def every_backup_holds_the_source_of_its_time(self):
        assert self.world.listed("d2")
        assert 1 <= len(self.world.listed("d1")) <= 4
        assert self.held <= self.world.listed("d1").keys()
        for device in self.world.directories:
            for backup_id, backup in self.world.listed(device).items():
                expected = self.copies[backup["stamp"]["started"]]
                assert describe(self.world.stored(device, backup_id=backup_id)) == expected
                if backup_id not in self.restored:
                    assert self.world.restored(device, backup_id=backup_id) == expected
                    self.restored.add(backup_id)


def test_random_edits_backups_and_interruptions():
    chosen = settings(
        max_examples=EXAMPLES,
        stateful_step_count=15,
        derandomize=True,
        phases=[Phase.generate],  # Shrinking would take an hour, and the steps are few.
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Histories, settings=chosen)
