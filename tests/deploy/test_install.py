"""These install for real, inside the throwaway machine."""

import re
import sys
from pathlib import Path

import pytest

from tests.deploy.machine import HOME, JOB, UNITS, USER
from tests.deploy.tools import CHECKOUT, REPOSITORY, output_of, require

INSTALLER = f"{CHECKOUT}/deploy/install.sh"
JOBS_ONLY = "--skip-tags=backupd_program"
MAN_PAGE = "/usr/local/share/man/man1/backupd-restore.1"


def play(host, *options, expect=0, **variables):
    """Returns how many tasks changed something."""
    host.write("/tmp/variables.json", {"backupd_packages": [], **variables})
    host.write("/tmp/inventory", "[backupd]\nlocalhost ansible_connection=local ansible_become=false")
    # By default Ansible looks for a task's end every millisecond, which costs more than most tasks do.
    host.write("/tmp/ansible.cfg", "[defaults]\ninternal_poll_interval = 0.05")
    argv = ["-i", "/tmp/inventory", "-e", "@/tmp/variables.json", f"{CHECKOUT}/deploy/ansible/site.yml"]
    settings = {
        "ANSIBLE_CONFIG": "/tmp/ansible.cfg",
        "ANSIBLE_GATHERING": "explicit",
        "ANSIBLE_PIPELINING": "true",
        "ANSIBLE_PYTHON_INTERPRETER": "/usr/bin/python3",
    }
    printed = host.run(require("ansible-playbook"), *argv, *options, expect=expect, **settings)
    return int(re.search(r"changed=(\d+)", printed)[1])


def assert_removed(host):
    assert host.existing("/opt/backupd", "/usr/local/bin/backupd", f"{UNITS}/backupd.service", MAN_PAGE) == []
    assert list(host.path("/etc/systemd/system").rglob("backupd*")) == []
    assert host.show("backupd", "ActiveState") == "inactive"
    kept = ["/etc/backupd/backupd.yaml", "/var/lib/backupd/state.db", f"/disks/a/a/files{HOME}/letter.txt"]
    assert host.existing(*kept) == kept


def install(host):
    host.write("/tmp/job.yaml", JOB)
    host.run(INSTALLER, "--config", "/tmp/job.yaml")
    host.wait_for_log("backup_finished")
    assert host.show("backupd", "UnitFileState") == "enabled"
    assert "numeric" in host.path(MAN_PAGE).read_text()
    assert host.run(INSTALLER, "--config", "/tmp/job.yaml") == "nothing changed\n"

    host.write("/tmp/bad.yaml", {"sources": [HOME]})
    assert "was not installed" in host.run(INSTALLER, "--config", "/tmp/bad.yaml", expect=2)
    host.run("cmp", "/tmp/job.yaml", "/etc/backupd/backupd.yaml")


def upgrade(host):
    first_pid = host.show("backupd", "MainPID")
    project = host.path(f"{CHECKOUT}/pyproject.toml")
    project.write_text(re.sub(r'(?m)^version = ".*"', 'version = "99.0"', project.read_text()))
    assert "restarted backupd.service" in host.run(INSTALLER)
    assert host.run("backupd", "--version") == "backupd 99.0\n"
    assert "backupd 99.0" in host.path(MAN_PAGE).read_text()
    assert host.show("backupd", "MainPID") not in ("0", first_pid)


def take_over_the_job_that_a_user_began_and_no_other(host):
    host.run("systemctl", "disable", "--now", "backupd")
    host.run("rm", "-rf", "/etc/backupd/backupd.yaml", "/var/lib/backupd", *JOB["devices"])
    earlier_backups = host.log().count("backup_finished")
    host.run("sh", "-c", f"useradd --no-create-home {USER} && chown -R {USER} {HOME} && chown {USER} /disks")
    as_user = ["runuser", "-u", USER, "--", "backupd"]
    host.run(*as_user, "init", "--source", HOME, "--device", "/disks/a", "--device", "/disks/b")
    host.run("systemd-run", "--unit=by-hand", f"--uid={USER}", "/usr/local/bin/backupd", "run")
    host.wait_for_log("backup_finished", earlier_backups + 1)

    host.write("/tmp/stranger.yaml", JOB)
    assert "belongs to a job" in host.run(INSTALLER, "--config", "/tmp/stranger.yaml", expect=1)
    assert (host.show("backupd", "UnitFileState"), host.show("backupd", "MainPID")) == ("disabled", "0")
    assert host.show("backupd", "SubState") != "auto-restart"

    own = f"{HOME}/.config/backupd/backupd.yaml"
    assert f"{USER} still runs a daemon" in host.run(INSTALLER, "--config", own, expect=1)
    host.run("systemctl", "stop", "by-hand")
    assert "took over the devices" in host.run(INSTALLER, "--config", own)
    assert host.show("backupd", "ActiveState") == "active"
    host.run("backupd", "restore", "--to", "/tmp/restored")
    assert host.path(f"/tmp/restored{HOME}/letter.txt").read_text() == "worth keeping"
    host.run("backupd", "backup")

    host.write("/tmp/grown.yaml", host.path(own).read_text().replace("devices:", f"devices:\n  - {CHECKOUT}"))
    assert "not every device was claimed" in host.run(INSTALLER, "--config", "/tmp/grown.yaml", expect=1)
    assert host.show("backupd", "ActiveState") == "active"


@pytest.mark.long
@pytest.mark.timeout(900)
def test_install_upgrade_take_over_and_remove(host):
    """The steps share one machine, because building an environment is most of their cost."""
    install(host)
    upgrade(host)
    take_over_the_job_that_a_user_began_and_no_other(host)
    host.run(INSTALLER, "--remove")
    assert_removed(host)


def test_the_installer_asks_for_the_rsync_that_backupd_needs(machine, world):
    def install_with(version):
        machine.write(
            "/usr/local/bin/rsync", f"#!/bin/sh\necho 'rsync  version {version}  protocol version 31'"
        )
        machine.path("/usr/local/bin/rsync").chmod(0o755)
        # Python is checked next, so the installer stops either way.
        return machine.run(REPOSITORY / "deploy" / "install.sh", expect=1, PYTHON="false")

    world.put_on_path("rsync", "echo 'rsync  version 2.6.9  protocol version 29'")
    needed = re.search(r"3\.\d+\.\d+", world.run("init", expect=1).stderr)[0]
    assert f"rsync is 3.0.9, and backupd needs {needed} or newer" in install_with("3.0.9")
    assert "rsync is of an unknown version" in install_with("none")
    for version in (needed, "v3.10.0"):
        assert "is not Python" in install_with(version)


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_role_changes_nothing_the_second_time(host):
    jobs = {"backupd": JOB, "web": JOB | {"devices": ["/disks/c", "/disks/d"]}}
    assert play(host, backupd_jobs=jobs) > 0
    host.wait_for_log("backup_finished", 2)
    first_pid = host.show("backupd@web", "MainPID")
    assert play(host, backupd_jobs=jobs) == 0

    grown = {"web": JOB | {"devices": ["/disks/c", "/disks/d", "/disks/e"]}}
    play(host, JOBS_ONLY, "-e", "backupd_claim_devices=false", backupd_jobs=grown)
    host.wait_for_log("config_reloaded")
    assert not host.path("/disks/e").exists()
    assert play(host, "-e", "backupd_claim_devices=flase", backupd_jobs=grown, expect=2) == 0
    play(host, JOBS_ONLY, backupd_jobs=grown)
    assert host.path("/disks/e/backupd.json").exists()
    assert host.show("backupd@web", "MainPID") == first_pid

    assert play(host, backupd_state="absent") == 1
    assert_removed(host)


@pytest.mark.long
def test_uv_installs_the_command_from_a_git_url(host):
    uv = Path(sys.executable).with_name("uv")
    if not uv.exists():
        pytest.skip("needs uv")
    host.run(uv, "tool", "install", f"git+file://{CHECKOUT}")
    host.run("rm", "-r", CHECKOUT)
    backupd = "/root/.local/bin/backupd"
    host.run(backupd, "init", "--source", HOME, "--device", "/disks/a")
    host.run(backupd, "backup")
    assert host.run(backupd, "cat", f"{HOME}/letter.txt").endswith("worth keeping")


def test_a_wrong_argument_gets_the_usage():
    assert output_of(REPOSITORY / "deploy" / "install.sh", "--purge", expect=2).startswith("Usage:")


def test_shellcheck_finds_nothing():
    scripts = [REPOSITORY / "deploy" / "install.sh", *(REPOSITORY / "deploy" / "deb").glob("p*")]
    assert output_of(require("shellcheck"), *scripts) == ""
