import fcntl
import os
import subprocess
import sys
import tomllib
from contextlib import contextmanager

import pytest

from tests.deploy.machine import HOME, Machine
from tests.deploy.tools import CHECKOUT, REPOSITORY, output_of, require
from tests.support.servers import IS_ROOT

SYSTEM_PYTHON = "/usr/bin/python3"


@contextmanager
def booted(directory, visible=()):
    directory.mkdir()
    machine = Machine(directory, visible)
    try:
        machine.wait_for_boot()
        if machine.existing("/usr/lib/backupd"):  # The real machine has the package.
            machine.run("dpkg", "--no-triggers", "--purge", "backupd")
        machine.write(f"{HOME}/letter.txt", "worth keeping")
        yield machine
    finally:
        machine.close()


@pytest.fixture
def machine(needs_root, tmp_path):
    with booted(tmp_path / "root") as made:
        yield made


@pytest.fixture(scope="session")
def wheels(tmp_path_factory):
    """What it takes to build and run backupd, fetched from pip's index once for all workers."""
    if not IS_ROOT:
        pytest.skip("needs root")
    if (
        subprocess.run([require(SYSTEM_PYTHON), "-c", "import ensurepip"], capture_output=True).returncode
        != 0
    ):
        pytest.skip("needs python3-venv")
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
    needed = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    with open(shared / "wheels.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (shared / "wheels").exists():
            pip = [sys.executable, "-m", "pip", "--python", SYSTEM_PYTHON]
            output_of(*pip, "download", "--dest", own / "fetched", *needed)
            (own / "fetched").rename(shared / "wheels")
    return shared / "wheels"


@pytest.fixture
def host(wheels, tmp_path):
    """A machine that holds a committed copy of the working tree, and the wheels to install it with."""
    require("git")
    with booted(tmp_path / "root", visible=[wheels]) as machine:
        machine.variables = {
            "PIP_CONFIG_FILE": os.devnull,
            "PIP_NO_INDEX": "yes",
            "PIP_FIND_LINKS": str(wheels),
            "PIP_COMPILE": "no",
            "UV_OFFLINE": "yes",
            "UV_FIND_LINKS": str(wheels),
        }
        files = ["README.md", "CHANGELOG.md", "pyproject.toml", ".gitignore"]
        folders = ["deploy", "docs", "policies", "scheduler", "scripts", "systemd"]
        machine.run("mkdir", CHECKOUT)
        machine.run("cp", "-r", *(REPOSITORY / name for name in files + folders), CHECKOUT)
        git = ["git", "-C", CHECKOUT, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], ["commit", "-m", "copy"]):
            machine.run(*git, *command)
        yield machine
