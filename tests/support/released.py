"""The last release itself, taken from this repository's history."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

COMMIT = "f3b3517"
PROJECT = Path(__file__).parents[2]


def check_out_release(directory):
    archive = subprocess.run(
        ["git", "archive", COMMIT, "scheduler", "policies"], cwd=PROJECT, capture_output=True
    )
    if archive.returncode != 0:
        pytest.skip(f"needs the commit {COMMIT} in this checkout")
    subprocess.run(["tar", "-xC", directory], input=archive.stdout, check=True)
    return directory


def run_release(release, world, *arguments, expect=0):
    argv, env = (
        [sys.executable, "-m", "scheduler", *arguments],
        {**world.env, "PYTHONPATH": os.fspath(release)},
    )
    done = subprocess.run(argv, cwd=release, env=env, capture_output=True, text=True)
    assert done.returncode == expect, done.stdout + done.stderr
    return done
