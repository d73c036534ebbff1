"""Restores onto a machine whose accounts have other numbers. Each machine is a private mount namespace."""

import os
import struct
import subprocess
import uuid

import pytest

from tests.support.trees import fill_plain

# Ann and Bob swap their numbers, Cat's goes to Eve, and Dan, whom only an ACL names, gets a new one.
OLD = {"ann": 7001, "bob": 7002, "cat": 7003, "dan": 7004}
NEW = {"bob": 7001, "ann": 7002, "eve": 7003, "dan": 7005}
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)


def run_on(world, accounts, *arguments):
    everyone = {"root": 0, **accounts}.items()
    (world.top / "passwd").write_text("".join(f"{name}:x:{n}:{n}::/:/bin/sh\n" for name, n in everyone))
    (world.top / "group").write_text("".join(f"{name}:x:{n}:\n" for name, n in everyone))
    script = 'mount --bind passwd /etc/passwd && mount --bind group /etc/group && exec "$@"'
    argv = ["unshare", "--mount", "sh", "-c", script, "sh", world.command, *map(str, arguments)]
    done = subprocess.run(argv, cwd=world.top, env=world.env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def owner_of(path):
    return path.lstat().st_uid, path.lstat().st_gid


def named_grants(path):
    lines = subprocess.check_output(["getfacl", "-cnpE", path], text=True).split()
    return [line for line in lines if ":700" in line]


@pytest.fixture
def there(world, mounts):
    world.set_up()
    (program := world.source / "program").write_text("#!/bin/sh\n")
    os.chown(program, 7001, 7002)
    subprocess.run(["setfacl", "-m", "u:7001:r,u:7002:rw,u:7004:x", program], check=True)
    program.chmod(0o4750)
    os.setxattr(program, "security.capability", CAPABILITY)
    os.link(program, world.source / "twin")
    os.chown(world.source / "dir0", 7001, 7001)
    subprocess.run(["setfacl", "-m", "d:g:7004:rx", world.source / "dir0"], check=True)
    os.chown(world.source / "dir1", 7003, 7999)
    run_on(world, OLD, "backup")
    return world.source_in(world.top / "back")


def test_owners_and_acls_follow_the_names(world, there):
    (there / "dir0").mkdir(parents=True)
    told = run_on(world, NEW, "restore", "--to", "back", "--overwrite")
    assert [owner_of(there / name) for name in ("program", "dir0", "dir1")] == [
        (7002, 7001),
        (7002, 7002),
        (7003, 7999),
    ]
    assert named_grants(there / "program") == ["user:7001:rw-", "user:7002:r--", "user:7005:--x"]
    assert named_grants(there / "dir0") == ["default:group:7005:r-x"]
    assert (there / "program").stat().st_mode & 0o7777 == 0o4750
    assert os.getxattr(there / "program", "security.capability") == CAPABILITY
    assert "user ann was 7001 and is 7002 here: files go by the name" in told
    assert "user cat was 7003 and is unknown here: files keep the number, which now means eve" in told


def test_numeric_owners_keeps_the_numbers_and_still_warns(world, there):
    told = run_on(world, NEW, "restore", "--to", "back", "--numeric-owners")
    assert owner_of(there / "program") == (7001, 7002)
    assert named_grants(there / "program") == named_grants(world.source / "program")
    assert "user ann was 7001 and is 7002 here: files keep the number, which now means bob" in told


@pytest.mark.long
def test_there_is_no_warning_unless_a_restored_owner_differs(world, there):
    assert run_on(world, OLD, "restore", "--to", "same") == ""
    assert run_on(world, NEW, "restore", "--to", "part", world.source / "dir2") == ""


@pytest.mark.long
def test_a_pulled_source_keeps_its_numbers(world, mounts):
    fill_plain(remote := world.servers.root / uuid.uuid4().hex)
    pulled = {**world.servers.place("rrsync-ro", remote.name), "store_as": "/web1"}
    world.set_up(sources=[str(world.source), pulled])
    for top in (remote, world.source):
        os.chown(top / "dir0", 7001, 0)
    run_on(world, OLD, "backup")
    run_on(world, NEW, "restore", "--to", target := world.new_directory())
    assert owner_of(world.source_in(target) / "dir0") == (7002, 0)
    assert owner_of(target / "web1" / "dir0") == (7001, 0)
