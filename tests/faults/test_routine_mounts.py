"""Mounts that come and go without taking any of the sources' files with them raise no alarm."""

import subprocess


def test_the_jobs_own_disks_inside_a_source(world, mounts):
    for name in ("a", "b"):
        world.add_device(directory=mounts.tmpfs(world.source / name) / "backup")
    world.set_up([], max_backups=3).backup("d1")
    mounts.unmount(world.source / "a")
    assert world.backup("d2").warnings == ()


def test_a_directory_that_a_sandbox_binds_onto_itself(world, mounts):
    world.set_up(["local"], max_backups=3)
    mounts.bind(world.source / "dir0", world.source / "dir0")
    world.backup("d1")
    mounts.unmount(world.source / "dir0")
    assert world.backup("d1").warnings == ()


def test_quiet_says_nothing_of_the_kernels_filesystems(world, mounts):
    world.set_up(["local"], max_backups=3)
    (proc := world.source / "proc").mkdir()
    script = f"mount -t proc proc {proc} && {world.command} backup -q && {world.command} backup"
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script], env=world.env, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("skipped as another filesystem")) == (0, 1)
