"""restic repositories: in a directory, over SFTP, and on an S3 or a REST server on loopback."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.waiting import wait_until

REPOSITORIES = ["restic-local", "restic-sftp", "restic-s3"]
ON_RESTIC = [pytest.param(kind, marks=pytest.mark.long) for kind in REPOSITORIES]
WITH_EVERY_ROUTE = [pytest.param(kind, marks=pytest.mark.exhaustive) for kind in REPOSITORIES]
PASSWORD = "open sesame"
KEYS = {
    "AWS_ACCESS_KEY_ID": "dummy-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_DEFAULT_REGION": "here",
}
LOGIN = {"RESTIC_REST_USERNAME": "tester", "RESTIC_REST_PASSWORD": "rest/pass word"}
# An empty repository whose key takes no time to derive. A usual key takes half a second at each call.
_EMPTY = Path(__file__).with_name("empty-repository.tar.gz")


def find_rclone():
    """It serves S3, and restic's own protocol."""
    rclone = shutil.which("rclone")
    if not rclone or " s3 " not in subprocess.check_output([rclone, "serve", "--help"], text=True):
        pytest.skip("needs rclone 1.65 or later")
    return rclone


def serving_argv(kind, root, port):
    options = {
        "restic-s3": ["s3", "--auth-key", "{AWS_ACCESS_KEY_ID},{AWS_SECRET_ACCESS_KEY}".format(**KEYS)],
        "restic-append-only": ["restic", "--append-only", "--cache-objects=false"],
    }[kind]
    if kind == "restic-s3":
        options += ["--dir-cache-time=100ms", "--poll-interval=0"]  # The tests change its files directly.
    else:
        options += ["--user", LOGIN["RESTIC_REST_USERNAME"], "--pass", LOGIN["RESTIC_REST_PASSWORD"]]
    return [
        find_rclone(),
        "serve",
        *options,
        f"--addr=127.0.0.1:{port}",
        "--config=",
        "--log-file=/dev/null",
        root,
    ]


def unpack(archive, directory):
    directory.mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "--no-same-owner", "-xzf", archive, "-C", directory], check=True)


def repository_entry(world, kind, directory, is_created=True):
    """The config entry by which `kind` reaches the repository in this directory."""
    if not shutil.which("restic"):
        pytest.skip("needs restic")
    if is_created:
        unpack(_EMPTY, directory)
    (password_file := world.top / "restic-password").write_text(PASSWORD + "\n")
    entry = {"password_file": str(password_file)}
    if kind == "restic-local":
        return {"restic": str(directory), **entry}
    if kind == "restic-sftp":
        place = world.servers.place("ssh", directory.name)
        return {"restic": "sftp:" + place.pop("path"), **place, **entry}
    address = f"http://127.0.0.1:{world.servers.port_of(kind)}/{directory.name}"
    variables = KEYS if kind == "restic-s3" else LOGIN
    (env_file := world.top / f"{kind}.env").write_text("".join(f"{k}='{v}'\n" for k, v in variables.items()))
    return {
        "restic": ("s3:" if kind == "restic-s3" else "rest:") + address,
        "env_file": str(env_file),
        **entry,
    }


def restic_environment(directory):
    variables = {name: value for name, value in os.environ.items() if not name.startswith("RESTIC_")}
    return variables | {"RESTIC_REPOSITORY": str(directory), "RESTIC_PASSWORD": PASSWORD}


def restic(directory, *arguments, expect=0):
    """restic itself, on the repository's own files, whichever way backupd reaches them."""
    argv = ["restic", "--no-cache", "--quiet", *map(str, arguments)]
    done = subprocess.run(argv, env=restic_environment(directory), capture_output=True)
    assert done.returncode == expect, done.stderr.decode(errors="replace")
    return done.stdout


def snapshots(directory, kind=""):
    """With a `kind`, which is "files" or "record", backupd's of that kind by their names."""
    listed = json.loads(restic(directory, "snapshots", "--json", "--no-lock")) or []
    prefix = f"backupd-{kind}="
    named = ((tag, one) for one in listed for tag in one.get("tags", ()) if tag.startswith(prefix))
    return {tag.removeprefix(prefix): one for tag, one in named} if kind else listed


def newest_marker(directory):
    def number(record):
        return next(int(tag.split("=")[1]) for tag in record["tags"] if tag.startswith("backupd-number="))

    record = max(snapshots(directory, "record").values(), key=number)
    archive = restic(directory, "dump", "--no-lock", record["id"], "/backupd-record.tar")
    return json.loads(subprocess.check_output(["tar", "xO", "backupd.json"], input=archive))


def restore_with_restic(directory, name, target):
    restic(directory, "restore", "--no-lock", "latest", f"--tag=backupd-files={name}", "--target", target)
    return target


def locks_in(directory):
    """A restic that is killed while it writes a lock leaves a temporary file, which locks nothing."""
    return {path for path in directory.glob("locks/*") if "-tmp-" not in path.name}


def start_stuck_restic(directory):
    """It holds a lock until it is killed."""
    before = locks_in(directory)
    argv = ["restic", "--no-cache", "-q", "backup", "--stdin"]
    process = subprocess.Popen(argv, env=restic_environment(directory), stdin=subprocess.PIPE)
    wait_until(lambda: locks_in(directory) - before, "its lock")
    return process
