import os
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("devices: [/mnt/a, /mnt/b/../a/]", "devices[1]: is the same place as devices[0]"),
        ("devices: [{name: red, path: /mnt/a}, {name: red, path: /mnt/a}]", "is the same place as"),
        ("devices: [/mnt/a/b, /mnt/a]", "devices[1]: contains devices[0]"),
        ("devices: [NAS:/a, {path: me@nas:/a/b, port: 22}]", "lies inside"),
        ("devices: ['nas:', nas:a]", "lies inside"),
        ("devices: [nas::mod/a, 'rsync://nas:873/mod/a']", "is the same place as"),
        ("sources: [/home, /home/me]", "sources[1]: lies inside sources[0]"),
        ("sources: [web1:/etc, web2:/etc]", "a store_as of its own"),
        ("sources: /mnt/a/data", "sources: lies inside devices[0]"),
        ("sources: /mnt/a", "sources: is the same place as devices[0]"),
        ("state_dir: /mnt/b/state", "state_dir: lies inside devices[1]"),
        ("state_dir: /data", "state_dir: is the same place as sources"),
    ],
)
def test_overlaps_are_refused(refusal, text, expected):
    assert expected in refusal(text)


@pytest.mark.parametrize(
    "text",
    [
        "devices: [/mnt/a, /mnt/ab]",
        "devices: [{name: red, path: /mnt/usb}, {name: blue, path: /mnt/usb}]",
        "devices: [nas:/a, other:/a]",
        "devices: [one@nas:a, two@nas:a]",
        "devices: [{name: a, path: nas:., ssh_key: /a}, {name: b, path: nas:., ssh_key: /b}]",
        "sources: /\nstate_dir: /var/lib/backupd\ndevices: [/mnt/a, /mnt/b]",
    ],
)
def test_separate_places_are_accepted(load, text):
    assert len(load(text).devices) == 2


def test_symlinks_are_followed_even_to_an_unplugged_disk(refusal, tmp_path):
    (tmp_path / "link").symlink_to("hop/sub")
    (tmp_path / "hop").symlink_to(tmp_path / "unplugged")
    assert "lies inside devices[0]" in refusal("devices: [unplugged, link/backup]")


def test_a_symlink_loop_is_left_for_later(load, tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    assert load("devices: [loop/a, loop/b]").devices[1].location.path == f"{tmp_path}/loop/b"


def load_after_mounting(tmp_path, script):
    if os.geteuid() != 0 or subprocess.run(["unshare", "-m", "true"], capture_output=True).returncode:
        pytest.skip("mounting needs root")
    for name in ("a", "b c"):
        (tmp_path / name).mkdir()
    (tmp_path / "job.yaml").write_text("sources: /data\ndevices: [a/backup, b c/backup]")
    code = "from scheduler.config.load import load_config; print(len(load_config('job.yaml').devices))"
    command = [
        "unshare",
        "-m",
        "sh",
        "-c",
        f'{{ {script}; }} || exit 77; exec "$0" -c "$1"',
        sys.executable,
        code,
    ]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    if result.returncode == 77:
        pytest.skip(f"cannot mount: {result.stderr}")
    return result


def test_bind_mounts_are_seen_through(tmp_path):
    assert "is the same place as devices[0]" in load_after_mounting(tmp_path, "mount --bind a 'b c'").stderr


def test_a_stuck_mount_is_not_waited_for(tmp_path):
    # A FUSE mount that no process serves: every call on it blocks.
    options = "fd=7,rootmode=40000,user_id=0,group_id=0"
    script = f"command exec 7<>/dev/fuse && mount -i -t fuse -o {options} stuck a"
    assert load_after_mounting(tmp_path, script).stdout == "2\n"
