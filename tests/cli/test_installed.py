"""The package as users get it: outside the checkout, without torch, and without root."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.kills import PROJECT
from tests.support.servers import IS_ROOT, NOBODY
from tests.support.trees import describe, fill_plain

pytestmark = pytest.mark.long

SYSTEM_PYTHON = "/usr/bin/python3"  # Any user may run this one.


def run(*argv, **options):
    done = subprocess.run(list(map(str, argv)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def build_wheel(open_top):
    copy = open_top / "project"
    for name in ("policies", "scheduler"):
        shutil.copytree(PROJECT / name, copy / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(PROJECT / name, copy)
    run(sys.executable, "-m", "build", "--wheel", "--outdir", open_top / "dist", copy)
    return next((open_top / "dist").iterdir())


def test_it_does_the_main_job(open_top):
    usable = "import ensurepip, sys; sys.exit(sys.version_info < (3, 11))"
    has_system_python = (
        os.path.exists(SYSTEM_PYTHON) and not subprocess.run([SYSTEM_PYTHON, "-c", usable]).returncode
    )
    run(SYSTEM_PYTHON if has_system_python else sys.executable, "-m", "venv", venv := open_top / "venv")
    run(venv / "bin" / "pip", "install", "-q", "--no-compile", build_wheel(open_top))
    shutil.rmtree(open_top / "project")
    assert "torch" not in run(venv / "bin" / "pip", "list")

    fill_plain(source := (work := open_top / "work") / "source")
    (source / "dir1").chmod(0o555)
    (work / "backupd.yaml").write_text(
        "sources: source\ndevices: [a, b, c]\nstate_dir: state\n"
        "schedule: {min_interval: 1s, max_interval: 1s}\n"
        "hooks: {before: 'date +%N > source/dir1/file1.txt'}\n"
    )
    options = {"cwd": work, "env": {"PATH": os.environ["PATH"], "PYTHONPYCACHEPREFIX": str(work / "pycache")}}
    if IS_ROOT and has_system_python:
        run("chown", "-R", f"{NOBODY}:{NOBODY}", work)
        options |= {"user": NOBODY, "group": NOBODY, "extra_groups": []}
    backupd = [venv / "bin" / "backupd", "-c", "backupd.yaml"]
    run(*backupd, "init", **options)
    with subprocess.Popen([*backupd, "run"], stdout=subprocess.PIPE, text=True, **options) as daemon:
        try:
            lines = (line for line in daemon.stdout if "backup_finished" in line or "backup_failed" in line)
            assert all("backup_finished" in next(lines) for _ in range(6))
        finally:
            daemon.terminate()
            daemon.communicate()
    for _ in range(3):
        run(*backupd, "backup", "--device", work / "a", **options)
    assert "learned" in run(*backupd, "status", **options)
    run(*backupd, "verify", **options)
    for _ in range(2):
        assert "warning" not in run(*backupd, "restore", "--to", "back", "--overwrite", source, **options)
        assert describe(Path(work, "back", *source.parts[1:])) == describe(source)
