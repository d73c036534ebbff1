import pytest
import yaml

from scheduler.config.load import parse_config
from tests.deploy.tools import REPOSITORY

DEPLOY = REPOSITORY / "deploy"
TRANSPORTS = {  # Of the sources, and of the devices.
    "three-usb-disks.yaml": ({"local"}, {"local"}),
    "nas-rrsync.yaml": ({"local"}, {"ssh"}),
    "pull-server.yaml": ({"ssh"}, {"local"}),
}


@pytest.mark.parametrize("name", sorted(path.name for path in (DEPLOY / "examples").iterdir()))
def test_an_example_loads(name):
    config = parse_config((DEPLOY / "examples" / name).read_bytes(), f"/etc/backupd/{name}")
    found = tuple(
        {place.location.transport for place in places} for places in (config.sources, config.devices)
    )
    assert found == TRANSPORTS[name]


def test_the_job_in_the_sample_inventory_loads():
    text = (DEPLOY / "ansible" / "inventory.yml").read_text().replace("{{ inventory_hostname }}", "web1")
    job = yaml.safe_load(text)["backupd"]["vars"]["backupd_jobs"]["backupd"]
    config = parse_config(yaml.safe_dump(job).encode(), "/etc/backupd/backupd.yaml")
    assert [device.name for device in config.devices] == ["disk-a", "disk-b", "nas"]
