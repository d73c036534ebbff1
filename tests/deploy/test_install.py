"""These install for real, from pip's index, inside the throwaway machine."""

import re

import pytest

from tests.deploy.machine import UNITS
from tests.deploy.tools import REPOSITORY, output_of, require

INSTALLER = "/tmp/checkout/deploy/install.sh"
JOB = {"sources": ["/home"], "devices": ["/mnt/a", "/mnt/b"]}
QUICK_PIP = {"PIP_COMPILE": "no"}


@pytest.fixture
def host(machine):
    """With a copy of the working tree, committed."""
    require("git")
    if "ensurepip" not in machine.run("python3", "-c", "import ensurepip as it; print(it)", expect=None)[:20]:
        pytest.skip("needs python3-venv")
    names = ("README.md", "pyproject.toml", ".gitignore", "deploy", "policies", "scheduler", "systemd")
    machine.run("mkdir", "/tmp/checkout")
    machine.run("cp", "-r", *(REPOSITORY / name for name in names), "/tmp/checkout")
    commit = (
        "git init -q && git add . && git -c user.name=test -c user.email=test@example.org commit -qm copy"
    )
    machine.run("sh", "-c", f"cd /tmp/checkout && {commit}")
    return machine


def play(host, expect=0, **variables):
    """Returns how many tasks changed something."""
    host.write("/tmp/variables.json", {"backupd_packages": [], **variables})
    host.write("/tmp/inventory", "[backupd]\nlocalhost ansible_connection=local ansible_become=false")
    argv = ["-i", "/tmp/inventory", "-e", "@/tmp/variables.json", "/tmp/checkout/deploy/ansible/site.yml"]
    settings = {"ANSIBLE_GATHERING": "explicit", "ANSIBLE_PYTHON_INTERPRETER": "/usr/bin/python3"}
    printed = host.run(require("ansible-playbook"), *argv, expect=expect, **settings, **QUICK_PIP)
    return int(re.search(r"changed=(\d+)", printed)[1])


def assert_removed(host):
    gone = ("/opt/backupd", "/usr/local/bin/backupd", f"{UNITS}/backupd.service")
    assert [path for path in gone if host.path(path).is_symlink() or host.path(path).exists()] == []
    assert list(host.path("/etc/systemd/system").rglob("backupd*")) == []
    assert host.show("backupd", "ActiveState") == "inactive"
    kept = ("/etc/backupd/backupd.yaml", "/var/lib/backupd/state.db", "/mnt/a/a/files/home/user/letter.txt")
    assert [path for path in kept if not host.path(path).exists()] == []


def test_install_upgrade_and_remove(host):
    host.write("/tmp/job.yaml", JOB)
    host.run(INSTALLER, "--config", "/tmp/job.yaml", **QUICK_PIP)
    host.wait_for_log("backup_finished")
    assert host.show("backupd", "UnitFileState") == "enabled"
    assert host.run(INSTALLER, "--config", "/tmp/job.yaml") == "nothing changed\n"
    first_pid = host.show("backupd", "MainPID")

    host.write("/tmp/bad.yaml", {"sources": ["/home"]})
    assert "was not installed" in host.run(INSTALLER, "--config", "/tmp/bad.yaml", expect=2)
    host.run("cmp", "/tmp/job.yaml", "/etc/backupd/backupd.yaml")

    project = host.path("/tmp/checkout/pyproject.toml")
    project.write_text(re.sub(r'(?m)^version = ".*"', 'version = "99.0"', project.read_text()))
    assert "restarted backupd.service" in host.run(INSTALLER, **QUICK_PIP)
    assert host.run("backupd", "--version") == "backupd 99.0\n"
    assert host.show("backupd", "MainPID") not in ("0", first_pid)

    host.run(INSTALLER, "--remove")
    assert_removed(host)


def test_the_role_changes_nothing_the_second_time(host):
    jobs = {"backupd": JOB, "web": JOB | {"devices": ["/mnt/c", "/mnt/d"]}}
    assert play(host, backupd_jobs=jobs) > 0
    host.wait_for_log("backup_finished", 2)
    first_pid = host.show("backupd@web", "MainPID")
    assert play(host, backupd_jobs=jobs) == 0

    play(host, backupd_jobs={"web": JOB | {"devices": ["/mnt/c", "/mnt/d", "/mnt/e"]}})
    host.wait_for_log("config_reloaded")
    assert host.path("/mnt/e/backupd.json").exists()
    assert host.show("backupd@web", "MainPID") == first_pid

    assert play(host, backupd_state="absent") == 1
    assert_removed(host)


def test_a_wrong_argument_gets_the_usage():
    assert output_of(REPOSITORY / "deploy" / "install.sh", "--purge", expect=2).startswith("Usage:")


def test_shellcheck_finds_nothing():
    assert output_of(require("shellcheck"), REPOSITORY / "deploy" / "install.sh") == ""
