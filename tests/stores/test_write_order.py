"""The flushes that a power cut depends on, as the kernel sees them."""

import re
import shutil
import subprocess

import pytest


def test_a_local_backup_flushes_before_each_marker_and_after_it(world):
    if not shutil.which("strace") or subprocess.run(["strace", "-o/dev/null", "true"]).returncode != 0:
        pytest.skip("needs strace, and the right to trace")
    world.set_up(["local", "local"])
    for _ in range(2):
        world.backup("d1")
    (world.source / "dir0" / "file0.txt").write_text("changed")
    calls = "trace=syncfs,fsync,rename,renameat,renameat2,unlinkat"
    argv = [
        "strace",
        "-fyo",
        trace := world.top / "trace",
        "-e",
        calls,
        world.command,
        "backup",
        "--device",
        "d1",
    ]
    subprocess.run(argv, env=world.env, check=True, capture_output=True)
    device = re.escape(str(world.directories["d1"]))
    kinds = {
        "flush": rf"syncfs\(\d+<{device}>",
        "sync-marker": rf"fsync\(\d+<{device}/\.backupd\.json\.new>",
        "replace-marker": r'rename.*"backupd\.json"',
        "sync-directory": rf"fsync\(\d+<{device}>",
        "store-file": r"rename.*\.file0\.txt\.",
        "store-manifest": r'rename.*"manifest\.zst"',
        "remove-file": rf'unlinkat\(\d+<{device}/.*"file0\.txt"',
    }
    steps = [
        name
        for line in trace.read_text().splitlines()
        for name, sign in kinds.items()
        if re.search(sign, line)
    ]
    marker = "sync-marker replace-marker sync-directory"
    story = f"{marker} remove-file store-file store-manifest flush {marker}"
    story += f"( sync-directory)* remove-file flush {marker}"
    assert re.fullmatch(story, " ".join(steps)), steps
