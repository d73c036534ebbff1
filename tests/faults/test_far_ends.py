"""Far ends that are old, noisy, crowded, slow to hash, or changed between two backups.

Each is this machine's rsync behind a script that gives it one fault of another version.
`tests/stores/test_every_build.py` runs against the real versions.
"""

import os
import subprocess
import sys

import pytest

from scheduler.devices.reading import open_devices
from tests.support.servers import NOBODY, running_servers
from tests.support.trees import describe, edit_awkward, fill_awkward, fill_plain

pytestmark = pytest.mark.long

RUN = 'exec $rsync "$@"'
AS_NOBODY = f"setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups"


def refusing(*patterns):
    """A script for an rsync that does not know the options that match these shell patterns."""
    refusal = 'echo "rsync: on remote machine: $word: unknown option" >&2; exit 1'
    return f"for word; do case $word in {'|'.join(patterns)}) {refusal};; esac; done\n{RUN}"


LIKE_3_1_2 = refusing("--checksum-choice*", "--fsync", "--mkpath", "-@*")
WITHOUT_ACLS = refusing("-[!-]*A*e.*")


@pytest.fixture
def servers():
    """These tests change the far end, so each has its own."""
    with running_servers() as started:
        yield started


def back_up_a_change(world):
    """Only the change is copied, and the backup restores exactly."""
    (world.source / "dir0" / "day").write_text(str(world.clock.now))
    run = world.backup("d1")
    assert run.copied_files == 1
    assert world.restored("d1") == describe(world.source)
    return run


def patch_rrsync(servers, old, new):
    script = (servers.programs / "rrsync").read_text()
    if old not in script:
        pytest.skip("needs another version of rrsync")
    (servers.programs / "rrsync").write_text(script.replace(old, new, 1))


def make_rrsync_strip_slashes(servers):
    """As in 3.4.3, --link-dest can then name only what lies inside the destination."""
    start = "def validated_arg(opt, arg, typ=3, wild=False):\n"
    patch_rrsync(servers, start, f"{start}    if 'dest' in opt and '..' not in arg: return arg.lstrip('/')\n")


def test_an_old_far_end_is_used_and_shares_its_files_after_an_upgrade(world, servers):
    servers.wrap_rsync(LIKE_3_1_2)
    world.add_device("rrsync")
    world.settings["devices"][0]["path"] += "/made/step/by step"
    world.directories["d1"] /= "made/step/by step"
    world.set_up([], max_backups=3)
    world.backup("d1")
    back_up_a_change(world)
    assert not world.marker("d1")["abilities"]["fsync"]
    servers.install()
    back_up_a_change(world)
    assert world.marker("d1")["abilities"]["fsync"]
    world.run("verify")


def test_a_far_end_that_is_too_old_is_called_so_until_it_is_upgraded(world, servers):
    servers.wrap_rsync('exec $rsync --protocol=30 "$@"')
    fill_plain(world.source)
    world.add_device("ssh", max_backups=2)
    world.configure()
    for command in ("init", "check", "backup"):
        done = world.run(command, expect=1)
        assert "is too old: it must be 3.1.0 or later" in " ".join((done.stdout + done.stderr).split())
    servers.install()
    world.run("backup")
    world.run("check")


def test_a_far_end_that_stays_as_it_is_is_not_tried_out_again(world, servers):
    world.set_up(["ssh", "rrsync", "daemon"], max_backups=2)
    steps = []
    for device in [*world.directories] * 2:
        world.backup(device, report=lambda label, *_: steps.append(label))
    assert not [step for step in steps if step.startswith("trying out")]


def test_an_rrsync_that_stops_taking_special_files_still_shares_the_others(world, servers):
    patch_rrsync(servers, "rsync_opts.append('--drop-D')", "pass")  # As it was before 3.5.
    world.set_up(["rrsync"], max_backups=3)
    os.mkfifo(world.source / "fifo")
    world.backup("d1")
    assert (world.stored("d1") / "fifo").is_fifo()
    servers.install()
    assert any("cannot keep FIFOs" in warning for warning in back_up_a_change(world).warnings)


def test_a_far_end_that_loses_an_option_still_restores_and_backs_up(world, servers):
    world.set_up(["ssh"], max_backups=3)
    world.backup("d1")
    servers.wrap_rsync(LIKE_3_1_2.replace(RUN, WITHOUT_ACLS))
    assert world.restored("d1") == describe(world.source)
    assert "too old for this: upgrade it to 3.2" in " ".join(world.run("verify", expect=1).stdout.split())
    assert any("cannot keep ACLs" in warning for warning in world.backup("d1").warnings)


def test_a_far_end_that_no_longer_gives_a_shell_is_used_without(world, servers):
    world.set_up(["ssh"], max_backups=3)
    world.backup("d1")
    keys = servers.home / "authorized_keys"
    keys.write_text(f'command="{servers.programs}/rrsync /" {keys.read_text()}')
    back_up_a_change(world)


def test_an_rrsync_that_takes_no_basis_outside_the_destination_still_links(world, servers):
    world.set_up(["rrsync"], fill_awkward, max_backups=2, guard={"enabled": False})
    world.backup("d1")
    make_rrsync_strip_slashes(servers)
    unchanged = (world.stored("d1") / "dir2" / "file2.txt").stat().st_ino
    edit_awkward(world.source)
    world.backup("d1")
    assert world.marker("d1")["abilities"]["basis"] == "below"
    assert (world.stored("d1") / "renamed" / "file2.txt").stat().st_ino == unchanged
    (world.stored("d1") / "old").unlink()  # The next backup must copy it, and not store a placeholder.
    assert world.backup("d1").copied_files == 1
    assert world.restored("d1") == describe(world.source)
    assert not (world.directories["d1"] / "files").exists()


def test_a_far_end_that_cannot_delete_by_list_still_recycles_its_trees(world, servers):
    world.set_up(["rrsync", "local"], fill_awkward, guard={"enabled": False})
    world.backup("d1")
    servers.wrap_rsync(refusing("--delete-missing-args"))
    edit_awkward(world.source)
    world.backup("d1")
    assert (world.stored("d1", spare=True) / "old").exists()
    assert not (world.stored("d1", spare=True) / "dir2").exists()
    back_up_a_change(world)


def test_a_file_that_cannot_be_rebuilt_from_the_old_one_is_sent_whole(world, servers):
    world.set_up(["ssh"], max_backups=3)
    (world.source / "dir0" / "day").write_text("yesterday")
    world.backup("d1")
    discarded = "ERROR: day failed verification -- update discarded."
    lose = f"find {world.directories['d1']}/b -name day -delete; echo '{discarded}' >&2; exit 23"
    servers.wrap_rsync(f'case "$*" in *--copy-dest*) $rsync "$@"; {lose};; esac\n{RUN}')
    assert back_up_a_change(world).warnings == ()


@pytest.mark.usefixtures("needs_root")
def test_a_daemon_is_asked_about_owners_without_a_wildcard(world, servers):
    """Before 3.4.4, a daemon takes the backslash before a wildcard for part of the name."""
    (hook := servers.home / "no-wildcards").write_text("#!/bin/sh\n! env | grep -q '^RSYNC_ARG.*map=.*[*]'\n")
    hook.chmod(0o755)
    servers.install(module_settings=f"pre-xfer exec = {hook}")
    world.set_up(["daemon"], max_backups=2)
    assert world.marker("d1")["abilities"]["keeps"]["owners"]


# The far end's stderr goes through a filter, which the script waits for.
WITHOUT_ROLES = """exec 3>&1
status=$({ { %s $rsync "$@" 2>&1 >&3 4>&-; echo $? >&4; } | sed 's/^rsync: \\[[a-z]*\\]/rsync:/' >&2; } 4>&1)
exit $status"""
NOISE = "echo 'ERROR: ld.so: cannot preload: No such file or directory' >&2; echo 'nvm: not found' >&2\n"


@pytest.mark.usefixtures("needs_root")
@pytest.mark.parametrize(
    "script", [WITHOUT_ROLES % AS_NOBODY, f'{NOISE}exec {AS_NOBODY} $rsync "$@"'], ids=["old", "noisy"]
)
def test_one_unreadable_file_at_an_odd_far_end_costs_that_file_alone(world, servers, script):
    servers.wrap_rsync(script)
    world.move_source_behind("ssh")
    world.set_up(["local", "local"])
    (world.source / "secret").touch(0o600)
    (warning,) = world.backup("d1").warnings
    assert f'{world.source}/secret": Permission denied' in warning
    assert world.restored("d1").keys() == describe(world.source).keys() - {b"secret"}


@pytest.mark.usefixtures("needs_root")
def test_an_old_far_end_restores_all_that_it_can_read(world, servers):
    world.set_up(["ssh"], max_backups=2)
    world.backup("d1")
    subprocess.run(["chmod", "-R", "a+rX", world.directories["d1"]], check=True)
    servers.wrap_rsync(WITHOUT_ROLES % AS_NOBODY)
    (world.stored("d1") / "dir0" / "file0.txt").chmod(0)
    world.run("restore", "--to", target := world.new_directory(), expect=1)
    assert describe(world.source_in(target)).keys() == describe(world.source).keys() - {b"dir0/file0.txt"}


def test_a_noisy_shell_is_not_blamed_for_a_failure(world, servers):
    world.set_up(["rrsync"], max_backups=2)
    servers.wrap_rsync(f"{NOISE}echo 'rsync: [Receiver] chdir failed: Input/output error (5)' >&2; exit 3")
    run = world.attempt("d1")
    assert "Input/output error" in run.error
    assert "ld.so" not in run.error
    assert "install rsync" not in run.hint


def test_a_source_whose_rsync_lacks_acls_is_pulled_without(world, servers):
    servers.wrap_rsync(WITHOUT_ACLS)
    world.move_source_behind("ssh")
    world.set_up(["local", "local"])
    os.setxattr(world.source / "dir0" / "file0.txt", "user.colour", b"blue")
    (warning,) = world.backup("d1").warnings
    assert warning.startswith("any ACLs in")
    assert world.restored("d1") == describe(world.source)


def test_devices_on_one_server_are_read_in_turn(world, servers):
    world.set_up(["ssh"] * 3)
    busy = servers.home / "busy"
    servers.wrap_rsync(f'mkdir {busy} || exit 1\nsleep 0.2; $rsync "$@"; rmdir {busy}')
    job = world.job()
    with open_devices(job, job.config.devices) as readings:
        assert [reading.presence for reading in readings] == ["present"] * 3


def test_a_daemon_that_is_serving_another_client_is_waited_for(world, servers):
    world.set_up(["daemon"], max_backups=2)
    lock, log = servers.home / "rsyncd.lock", servers.home / "rsyncd.log"
    servers.install(module_settings=f"max connections = 1\nlock file = {lock}")
    # This takes the daemon's one slot, and gives it up once the daemon has turned someone away.
    other_client = (
        f"import fcntl, time; fcntl.lockf(slot := open('{lock}', 'w'), fcntl.LOCK_EX); print(flush=True)\n"
        f"while 'max connections' not in open('{log}').read(): time.sleep(0.05)"
    )
    with subprocess.Popen([sys.executable, "-c", other_client], stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        try:
            world.backup("d1")
        finally:
            other.kill()


def fall_silent_when_hashing(servers, duration):
    servers.wrap_rsync(f'case "$2 $3" in "--sender -"*c*e.*) sleep {duration};; esac\n{RUN}')


def add_large_file(top):
    with open(top / "large", "wb") as file:
        file.truncate(200_000_000)


@pytest.mark.parametrize("work", ["pull", "verify"])
def test_a_far_end_is_given_time_to_hash_a_large_file(world, servers, work):
    if work == "pull":
        world.move_source_behind("ssh")
    world.set_up(["local" if work == "pull" else "ssh"], max_backups=2)
    add_large_file(world.source)
    world.backup("d1")
    world.configure(stall_timeout="4s")
    fall_silent_when_hashing(servers, 6)
    world.run("backup" if work == "pull" else "verify")


def test_a_far_end_that_is_stuck_with_little_to_hash_is_given_up(world, servers):
    world.move_source_behind("ssh")
    world.set_up(["local"], max_backups=2, stall_timeout="2s")
    fall_silent_when_hashing(servers, 30)
    error = world.attempt("d1").error
    assert "no progress" in error or "timeout" in error


def test_a_far_end_with_short_names_is_measured(world, servers):
    servers.install(module_settings=f"exclude = {'?' * 144}*")  # It stands in for eCryptfs.
    world.set_up(["daemon"], max_backups=2)
    for length in (143, 144):
        (world.source / ("n" * length)).touch()
    assert any("144 bytes, and 143 fit" in warning for warning in world.backup("d1").warnings)
    assert world.restored("d1").keys() == describe(world.source).keys() - {b"n" * 144}
