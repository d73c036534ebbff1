"""The Debian package, from its build to its purge, inside the throwaway machine."""

import re

import pytest

from tests.deploy.machine import HOME, JOB
from tests.deploy.tools import CHECKOUT, REPOSITORY, output_of, require

RUNNING = ["backupd", "backupd@web"]


def dpkg(host, *arguments, expect=0):
    return host.run("dpkg", "--no-triggers", *arguments, expect=expect)  # Else man-db indexes every page.


def next_version_of(host, package):
    """The package with another version in it, which is much cheaper than a second build."""
    host.run("dpkg-deb", "--raw-extract", package, "/tmp/next")
    top = host.path("/tmp/next")
    for path in (top / "DEBIAN/control", *top.glob("usr/lib/backupd/lib/*/*/backupd-*.dist-info/METADATA")):
        path.write_text(re.sub(r"(?m)^Version: .*", "Version: 99.0", path.read_text()))
    host.run("dpkg-deb", "-Znone", "--build", "/tmp/next", "/tmp/next.deb")
    return "/tmp/next.deb"


def stored(host):
    """The configs, the devices, and the names of the state's databases."""
    digests = host.run(
        "find", "/etc/backupd", "/disks/a", "/disks/c", "-type", "f", "-exec", "md5sum", "{}", "+"
    )
    return sorted(digests.splitlines()), sorted(host.path("/var/lib").glob("backupd*/state.db"))


def install(host, package):
    host.run("sh", "-c", "mkdir -p /opt/backupd && ln -s releases/0 /opt/backupd/current")
    assert "install.sh --remove first" in dpkg(host, "--install", package, expect=1)
    assert host.existing("/usr/bin/backupd") == []
    host.run(f"{CHECKOUT}/deploy/install.sh", "--remove")

    assert "next: backupd init" in dpkg(host, "--install", package)
    assert dpkg(host, "--verify", "backupd") == ""
    assert "--numeric-owners" in host.run(require("man"), "backupd-restore")
    assert "_backupd_completion" in host.path("/usr/share/bash-completion/completions/backupd").read_text()
    for arguments in ([], ["--remove"]):
        assert "as a Debian package" in host.run(f"{CHECKOUT}/deploy/install.sh", *arguments, expect=1)


def start(host):
    host.run("backupd", "init", "--source", HOME, "--device", "/disks/a")
    host.write("/etc/backupd/web.yaml", JOB | {"devices": ["/disks/c", "/disks/d"]})
    host.run("backupd", "-c", "/etc/backupd/web.yaml", "init")
    host.run("systemctl", "enable", "--now", *RUNNING)
    host.wait_for_log("backup_finished", 2)


def upgrade(host, package):
    first_pid = host.show("backupd", "MainPID")
    working_config = host.path("/etc/backupd/web.yaml").read_text()
    host.write("/etc/backupd/web.yaml", {"shedule": {}})
    assert "warning: backupd@web.service did not start" in dpkg(host, "--install", package)
    assert host.run("backupd", "--version") == "backupd 99.0\n"
    assert host.show("backupd", "MainPID") not in ("0", first_pid)
    assert host.run("backupd", "cat", f"{HOME}/letter.txt").endswith("worth keeping")
    host.write("/etc/backupd/web.yaml", working_config)
    host.run("systemctl", "start", "backupd@web")


def purge(host):
    before = stored(host)
    assert len(before[1]) == 2
    assert any(line.endswith("/letter.txt") for line in before[0])
    assert "kept the configs" in dpkg(host, "--purge", "backupd")
    assert [host.show(unit, "ActiveState") for unit in RUNNING] == ["inactive", "inactive"]
    assert host.existing("/usr/bin/backupd", "/usr/lib/backupd", "/run/backupd-stopped-units") == []
    for units in ("/etc/systemd/system", "/usr/lib/systemd"):
        assert list(host.path(units).rglob("backupd*")) == []
    assert stored(host) == before


@pytest.mark.long
@pytest.mark.timeout(900)
def test_build_install_start_upgrade_and_purge(host):
    require("dpkg-deb")
    if "No module" in host.run("python3", "-m", "pip", "--version", expect=None):
        pytest.skip("needs python3-pip")
    printed = host.run(f"{CHECKOUT}/scripts/build-deb", "/tmp/built", DPKG_DEB_COMPRESSOR_TYPE="none")
    package = printed.splitlines()[-1]
    assert host.run("dpkg-deb", "--field", package, "Suggests") == "restic\n"
    install(host, package)
    start(host)
    upgrade(host, next_version_of(host, package))
    purge(host)


def test_a_wrong_argument_gets_the_usage():
    assert output_of(REPOSITORY / "scripts" / "build-deb", "--sign", expect=2).startswith("Usage:")
