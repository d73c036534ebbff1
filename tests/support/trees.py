"""Source trees, and a description of a tree that owes nothing to the product's own scan."""

import hashlib
import os
import stat
import subprocess
from pathlib import Path

ODD_NAMES = [
    b"with space", b"new\nline", b"-dash", b"#hash", b";semi", b"co:lon", b"st*r[1]?", b"back\\slash",
    b"\\#012", b"latin-\xe9", "ünï☃".encode(), b"a -> b", b"a => b", b"pi|pe", b"$(echo x)'\"", b" edges ",
    b"\x1b[31mred", b"n" * 255,
]  # fmt: skip


def describe(top, skip=()):
    """Everything that must survive, by relative path. `skip` names the fields to leave out."""
    top, found, groups = os.fsencode(top), {}, {}
    paths = [top]
    for parent, directories, files in os.walk(top):
        paths += [os.path.join(parent, name) for name in directories + files]
    for path in sorted(paths):
        it, relative = os.lstat(path), os.path.relpath(path, top)
        names = os.listxattr(path, follow_symlinks=False)
        entry = {
            "type": stat.S_IFMT(it.st_mode),
            "mode": stat.S_IMODE(it.st_mode),
            "owner": (it.st_uid, it.st_gid),
            "mtime": it.st_mtime_ns,
            "xattrs": {name: os.getxattr(path, name, follow_symlinks=False) for name in names},
            "device": it.st_rdev,
        }
        if stat.S_ISREG(it.st_mode):
            with open(path, "rb") as file:
                entry["content"] = hashlib.file_digest(file, "sha256").hexdigest()
            entry["links"] = groups.setdefault(it.st_ino, relative)
        elif stat.S_ISLNK(it.st_mode):
            entry["target"] = os.readlink(path)
        found[relative] = {key: value for key, value in entry.items() if key not in skip}
    return found


def bytes_read_so_far():
    """By this process, and by those of its children that have ended."""
    return int(Path("/proc/self/io").read_text().split()[1])


def fill_plain(top, count=6):
    for number in range(count):
        path = Path(top, f"dir{number % 3}", f"file{number}.txt")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"This is file number {number}.\n" * (number % 50 + 20))


def fill_awkward(top):
    """One of everything that backups tend to lose."""
    fill_plain(top)
    (top / "empty-dir").mkdir()
    (top / "empty-file").touch()
    for name in ODD_NAMES:
        directory = top / "odd" / os.fsdecode(name)
        directory.mkdir(parents=True)
        (directory / os.fsdecode(name)).write_bytes(name)
    (top / "linked").write_text("one file, three names")
    os.link(top / "linked", top / "dir0" / "linked")
    os.link(top / "linked", top / "odd" / "x => y")
    (top / "relative-link").symlink_to("dir0/file0.txt")
    (top / "absolute-link").symlink_to("/etc/hostname")
    (top / "dangling-link").symlink_to("../../no\nwhere")
    (top / "directory-link").symlink_to("dir1")
    os.mkfifo(top / "fifo")
    with open(top / "sparse", "wb") as file:
        file.seek(8 << 20)
        file.write(b"after the hole")
    (top / "attributes").write_text("xattrs and an ACL")
    os.setxattr(top / "attributes", "user.colour", b"blue\0green")
    subprocess.run(["setfacl", "-m", "u:1234:r", top / "attributes"], check=True)
    subprocess.run(["setfacl", "-d", "-m", "g:1234:rx", top / "dir2"], check=True)
    (top / "read-only").mkdir()
    (top / "read-only" / "inside").write_text("in a read-only directory")
    (top / "read-only").chmod(0o555)
    (top / "old").write_text("from before 1970")
    os.utime(top / "old", ns=(0, -86_400_000_000_000))
    (top / "setuid").write_text("#!/bin/sh\n")
    if os.geteuid() == 0:
        os.chown(top / "setuid", 1234, 5678)
        os.chown(top / "dir1", 4321, 8765)
        os.mknod(top / "null", stat.S_IFCHR | 0o640, os.makedev(1, 3))
    (top / "setuid").chmod(0o4751)


def rewrite_keeping_size_and_time(path):
    before = os.stat(path)
    path.write_bytes(bytes(byte ^ 1 for byte in path.read_bytes()))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def edit_awkward(top):
    """One of every kind of change to the tree of `fill_awkward`."""
    (top / "dir0" / "file0.txt").write_text("new content")
    rewrite_keeping_size_and_time(top / "dir0" / "file3.txt")
    (top / "dir1" / "file1.txt").chmod(0o600)
    os.setxattr(top / "attributes", "user.colour", b"red")
    (top / "dir2").rename(top / "renamed")
    (top / "empty-file").unlink()
    (top / "empty-file").mkdir()
    (top / "empty-dir").rmdir()
    (top / "empty-dir").symlink_to("renamed")
    (top / "directory-link").unlink()
    (top / "directory-link").mkdir()
    (top / "directory-link" / "file4.txt").write_text("where a symlink was")
    subprocess.run(["cp", "-p", top / "linked", top / "untied"], check=True)
    (top / "untied").rename(top / "dir0" / "linked")
    os.link(top / "dir1" / "file4.txt", top / "newly-linked")
    for name in ODD_NAMES[::2]:
        (top / "odd" / os.fsdecode(name) / os.fsdecode(name)).unlink()
    for name in ODD_NAMES[1::2]:
        (top / "odd" / os.fsdecode(name) / os.fsdecode(name)).write_bytes(b"changed " + name)
    (top / "read-only" / "inside").write_text("changed in a read-only directory")
