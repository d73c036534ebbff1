"""rsync and hooks that fail or hang, and writers that collide."""

import json
import shutil
import subprocess

import pytest

from scheduler.agenda import next_task
from scheduler.monitoring.status import build_status
from tests.support.trees import describe
from tests.support.waiting import processes_naming, wait_until
from tests.support.world import BACKUPD

RSYNC = shutil.which("rsync")


@pytest.mark.long
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (f'{RSYNC} "$@" --max-size=20; kill -9 $$', "killed by signal 9"),
        (f'{RSYNC} "$@"; exit 12', "exited with 12"),
        (f'{RSYNC} "$@"; exit 23', "exited with 23"),
        (
            f'{RSYNC} "$@"; echo "rsync: [receiver] rename: Input/output error (5)" >&2; exit 23',
            "Input/output",
        ),
        ("exit 127", "exited with 127"),
        ("exit 0", "silently refused"),
        (f'{RSYNC} "$@" --dry-run', "d1"),
    ],
)
def test_a_failing_rsync_never_counts_as_a_backup(world, script, cause):
    world.set_up()
    expected, times = world.fill_devices(), world.backup_times()
    (world.source / "large").write_text("x" * 1000)
    broken = world.put_on_path("rsync", script)
    assert cause in world.run("backup", "--device", "d1", expect=1).stderr
    assert world.json("history")["runs"][-1]["outcome"] == "failed"
    world.assert_intact(expected, times)
    broken.unlink()
    world.run("backup", "--device", "d1")
    assert world.restored("d1") == describe(world.source)


def test_a_missing_rsync_is_named(world):
    world.set_up()
    world.env["PATH"] = str(world.top)
    assert (
        "rsync is not installed\nhint: on Debian: apt install rsync" in world.run("backup", expect=1).stderr
    )
    assert "rsync is not installed" in world.run("check", expect=1).stdout


def test_ten_failures_change_nothing_and_raise_the_alarm(world):
    world.set_up()
    expected, times = world.fill_devices(), world.backup_times()
    history = world.job().history()
    world.configure(hooks={"before": "exit 1"})
    delays = []
    for _ in range(10):
        assert world.attempt().outcome == "failed"
        delays.append(next_task(world.job()).due_at - world.clock.now)
    assert delays == [60, 120, 240, 480, 960, 1920, 3600, 3600, 3600, 3600]
    assert world.job().history() == history
    world.assert_intact(expected, times)
    problems = {it.kind: (it.severity, it.message) for it in build_status(world.job()).problems}
    assert problems == {
        "stale": ("critical", "the newest backup is 10d old"),
        "failure": ("critical", "the last 10 backups failed: the before hook exited with 1"),
    }


def test_a_failing_before_hook_touches_no_device_and_still_cleans_up(world):
    world.set_up()
    world.fill_devices()
    devices = {name: describe(path) for name, path in world.directories.items()}
    world.configure(
        hooks={
            "before": ["echo half > source/dump; printf 'disk \\033[31mfull\\n' >&2; exit 1", "touch second"],
            "after": 'rm source/dump; echo "$BACKUPD_OUTCOME" > after',
            "on_failure": 'printf %s "$BACKUPD_ERROR" > failure',
        }
    )
    run = world.attempt()
    assert run.error == r"the before hook exited with 1: disk \x1b[31mfull"
    assert (world.top / "after").read_text() == "failed\n"
    assert (world.top / "failure").read_text() == run.error
    assert not (world.top / "second").exists()
    assert {name: describe(path) for name, path in world.directories.items()} == devices


def test_hooks_frame_the_backup(world):
    hooks = {"before": "echo $BACKUPD_DEVICE > source/dump", "after": ["exit 3", "rm source/dump"]}
    world.set_up(hooks=hooks | {"on_failure": "touch failure"})
    run = world.backup("d2")
    assert (world.stored("d2") / "dump").read_text() == "d2\n"
    assert not (world.source / "dump").exists()
    assert not (world.top / "failure").exists()
    assert (run.outcome, run.warnings, run.degraded) == ("warning", ("the after hook exited with 3",), True)


def test_a_hook_that_hangs_is_ended_with_its_children(world):
    mark = f"1000.{world.top.stat().st_ino}"
    world.set_up(hooks={"before": {"command": f"trap '' TERM; sleep {mark} & sleep {mark}", "timeout": "1s"}})
    assert world.attempt().error == "the before hook ran past its timeout of 1s"
    wait_until(lambda: not processes_naming(mark, "sleep"), "the hook's children to end")


@pytest.mark.long
def test_an_rsync_that_hangs_is_given_up_while_status_answers(world):
    world.set_up()
    world.backup("d1")
    world.configure(stall_timeout="6s")
    hanging = world.put_on_path("rsync", f"touch {world.top}/hangs; exec sleep 1000")
    with subprocess.Popen([BACKUPD, "backup"], env=world.env, stderr=subprocess.PIPE, text=True) as backup:
        wait_until((world.top / "hangs").exists, "rsync to start")
        assert world.json("status")["last_run"] is not None
        assert "no progress for 6s while copying" in backup.stderr.read()
    assert backup.returncode == 1
    assert "no progress" in str(world.json("status")["problems"])
    hanging.unlink()
    world.configure(stall_timeout="15m")
    world.run("backup")


def test_a_slow_transfer_is_not_taken_for_a_stalled_one(world):
    world.add_device(bandwidth_limit="100kB/s")
    world.set_up(["local"])
    world.configure(stall_timeout="4s")
    (world.source / "large").write_bytes(b"x" * 800_000)
    steps = []
    world.attempt("d1", report=lambda label, *_: steps.append(label))
    assert "checking the new tree" in steps  # Not its outcome: on a busy machine the flush may take as long.


@pytest.mark.long
def test_two_backups_at_once_take_turns(world):
    inside = "mkdir inside && until test -e go; do sleep 0.05; done"
    world.set_up(hooks={"before": inside, "after": "rmdir inside"})
    argv = [BACKUPD, "backup", "--json"]
    first = subprocess.Popen(argv, env=world.env, stdout=subprocess.PIPE)
    wait_until((world.top / "inside").exists, "the first to begin")
    second = subprocess.Popen(argv, env=world.env, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert (
        second.stderr.readline()
        == b"waiting: another backupd (process %d) is working on this job\n" % first.pid
    )
    assert world.json("status")["running"]["device"] == "d1"
    (world.top / "go").touch()
    runs = [json.loads(process.communicate()[0]) for process in (first, second)]
    assert [run["outcome"] for run in runs] == ["ok", "ok"]
    assert runs[0]["ended"] <= runs[1]["started"]


def test_repetition_cannot_flush_history(world):
    world.set_up()
    assert [world.backup(after_s=1).device for _ in range(3)] == ["d1", "d2", "d3"]
    world.backup("d2", after_s=30 * 86400)
    before, count = world.backup_times(), world.job().history().backup_count
    assert {world.backup(after_s=3600).device for _ in range(11)} == {"d2"}
    assert world.backup_times() == before | {"d2": world.clock.now}
    assert world.job().history().backup_count == count


def test_repetition_cannot_freeze_history(world):
    world.set_up(policy="round-robin")
    world.fill_devices()
    devices = [world.backup(after_s=8 * 3600).device for _ in range(6)]
    assert devices == ["d3", "d1", "d1", "d2", "d2", "d3"]


@pytest.mark.parametrize(("first_line", "expect"), [("", 0), ("rsync: [receiver] write failed", 1)])
def test_a_flood_of_complaints_neither_fails_a_backup_nor_hides_a_failure(world, first_line, expect):
    world.set_up()
    complaint = f'rsync: [sender] send_files failed to open "{"x" * 200}%g": Permission denied (13)'
    flood = f"seq -f '{complaint}' 50000"
    world.put_on_path("rsync", f'{RSYNC} "$@"; echo "{first_line}" >&2; {flood} >&2; exit 23')
    assert first_line in world.run("backup", expect=expect).stderr
