import re
import shlex
import sys

import pytest

from tests.deploy.machine import HOME, JOB, UNITS
from tests.deploy.tools import REPOSITORY, output_of, require
from tests.support.waiting import wait_until
from tests.support.world import BACKUPD

SYSTEMD = REPOSITORY / "systemd"


@pytest.fixture
def host(machine):
    """The shipped units, and the command under test."""
    # systemd passes no variables on. These name this checkout, and spare each start from compiling it all.
    variables = [f"PYTHONPATH={REPOSITORY}", f"PYTHONPYCACHEPREFIX={sys.pycache_prefix or ''}"]
    machine.write("/usr/local/bin/backupd", f'#!/bin/sh\nexec env {shlex.join([*variables, BACKUPD])} "$@"')
    machine.path("/usr/local/bin/backupd").chmod(0o755)
    machine.run("install", "-Dm644", "-t", UNITS, SYSTEMD / "backupd.service", SYSTEMD / "backupd@.service")
    return machine


def start(host, unit, config, path="/etc/backupd/backupd.yaml"):
    host.write(path, config)
    host.run("backupd", "-c", path, "init")
    host.run("systemctl", "start", unit)
    host.wait_for_log("backup_finished")


@pytest.mark.long
def test_start_back_up_home_reload_and_come_back_after_a_kill(host):
    start(host, "backupd", JOB)
    host.run("backupd", "restore", "--to", "/tmp/restored")
    assert host.path(f"/tmp/restored{HOME}/letter.txt").read_text() == "worth keeping"
    wait_until(
        lambda: "Next backup: /disks/b at " in host.run("systemctl", "status", "backupd"), "the status"
    )
    first_pid = host.show("backupd", "MainPID")

    host.write("/etc/backupd/backupd.yaml", JOB | {"shedule": {}})
    host.run("systemctl", "reload", "backupd", expect=1)
    host.write("/etc/backupd/backupd.yaml", JOB | {"schedule": {"max_interval": "3s"}})
    host.run("systemctl", "reload", "backupd")
    host.wait_for_log("backup_finished", 2)
    assert host.show("backupd", "MainPID") == first_pid

    host.run("systemctl", "kill", "--kill-who=main", "--signal=KILL", "backupd")
    host.wait_for_log("daemon_started", 2)
    host.wait_for_log("backup_finished", host.log().count("backup_finished") + 1)
    assert host.show("backupd", "NRestarts") == "1"
    host.run("systemctl", "stop", "backupd")
    assert host.show("backupd", "Result") == "success"


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [({"shedule": {}}, "unknown key"), ({"policy": {"weights": "/gone.npz"}}, "/gone.npz")],
)
@pytest.mark.long
def test_a_bad_config_leaves_the_unit_failed_instead_of_restarting(host, mistake, cause):
    host.write("/etc/backupd/backupd.yaml", JOB)
    host.run("backupd", "init")
    host.write("/etc/backupd/backupd.yaml", JOB | mistake)
    host.run("systemctl", "start", "backupd", expect=1)
    assert host.show("backupd", "SubState") == "failed"
    assert cause in host.log()


@pytest.mark.long
def test_a_named_job_whose_hooks_mount_and_switch_users(host):
    hooks = {
        "before": [
            f"mkdir -p /srv/snapshot && mount --bind -o ro {HOME} /srv/snapshot",
            f"runuser -u nobody -- whoami > {HOME}/dump",
        ],
        "after": "umount /srv/snapshot",
    }
    path = "/etc/backupd/my-db.yaml"
    start(host, "backupd@my-db", JOB | {"sources": ["/srv/snapshot"], "hooks": hooks}, path)
    host.run("backupd", "-c", path, "restore", "--to", "/tmp/restored")
    assert host.path("/tmp/restored/srv/snapshot/dump").read_text() == "nobody\n"
    assert host.path("/var/lib/backupd-my-db/state.db").exists()
    assert host.run("backupd", "-c", path, "status", "--check").startswith("BACKUPD OK")


@pytest.mark.long
def test_the_stricter_drop_in_loses_no_file_or_owner(host):
    host.run(
        "install", "-Dm644", "-t", "/etc/systemd/system/backupd.service.d", SYSTEMD / "without-hooks.conf"
    )
    host.run("sh", "-c", f"chown -R 1234:5678 {HOME} && chmod 4700 {HOME} {HOME}/letter.txt")
    start(host, "backupd", JOB)
    assert host.show("backupd", "ProtectHome") == "read-only"
    host.run("backupd", "restore", "--to", "/tmp/restored")
    found = host.path(f"/tmp/restored{HOME}/letter.txt").stat()
    assert (found.st_uid, found.st_gid, found.st_mode & 0o7777, found.st_size) == (1234, 5678, 0o4700, 13)


def test_the_user_unit_under_a_user_manager(host):
    host.run("install", "-Dm644", "-t", "/root/.config/systemd/user", SYSTEMD / "user" / "backupd.service")
    host.write(
        "/root/.config/systemd/user/service.d/log.conf", "[Service]\nStandardOutput=append:/var/log/units"
    )
    host.write("/root/.config/backupd/backupd.yaml", JOB)
    host.run("backupd", "init")
    host.run("mkdir", "-pm700", "/run/user/0")
    manager = ["--property=Type=notify", "--property=Delegate=yes", "--setenv=XDG_RUNTIME_DIR=/run/user/0"]
    host.run("systemd-run", *manager, "/lib/systemd/systemd", "--user")
    host.run("systemctl", "--user", "enable", "--now", "backupd", XDG_RUNTIME_DIR="/run/user/0")
    host.wait_for_log("backup_finished")
    assert "Daemon:  running" in host.run("backupd", "status")


def test_systemd_finds_no_fault_in_the_units(host):
    verify = ["systemd-analyze", "verify", "--recursive-errors=no"]
    assert host.run(*verify, f"{UNITS}/backupd.service", f"{UNITS}/backupd@.service") == ""
    assert host.run(*verify, "--user", SYSTEMD / "user" / "backupd.service", XDG_RUNTIME_DIR="/run") == ""


def test_the_template_differs_only_in_its_names():
    template = (SYSTEMD / "backupd@.service").read_text()
    assert template.replace("-%i", "").replace("%i", "backupd") == (SYSTEMD / "backupd.service").read_text()


def test_the_docs_give_the_security_score():
    analyze = require("systemd-analyze")
    if not output_of(analyze, "--version").startswith("systemd 252 "):
        pytest.skip("the documented score is that of systemd 252")
    verdict = output_of(analyze, "security", "--offline=true", SYSTEMD / "backupd.service")
    score = re.search(r"exposure level for backupd.service: (\S+)", verdict)[1]
    assert f"**{score}**" in (REPOSITORY / "docs" / "reference" / "install.md").read_text()
