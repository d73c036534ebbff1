"""The guides' commands and configs, as printed, in the hands of a user who is not root.

Each test unpacks all the blocks of its page, so a block that is added without a test fails here.
"""

import shutil
import time
import uuid
from datetime import date, timedelta

import pytest
import yaml

from tests.support.manual import code_blocks, shell_blocks, without_root
from tests.support.repositories import KEYS
from tests.support.servers import NOBODY
from tests.support.trees import describe
from tests.support.world import DAY

pytestmark = pytest.mark.long

ONE_DISK = "docs/guides/one-disk.md"
ROTATING = "docs/guides/rotating-disks.md"


def set_up_one_disk(newcomer):
    newcomer.types(shell_blocks(ONE_DISK)[0])


def copy_of_documents(newcomer, under):
    return under.joinpath(*newcomer.documents.parts[1:])


def test_one_disk(newcomer):
    init, first_backup, service, for_cron, _on_exfat = shell_blocks(ONE_DISK)
    [rules] = code_blocks(ONE_DISK, "yaml")
    (newcomer.documents / "draft.tmp").touch()

    newcomer.types(init)
    newcomer.adds_to_config(rules)
    printed = newcomer.types(first_backup)
    assert "would leave out 1 path (exclude: *.tmp)" in printed
    assert "OK: 1 backup on 1 device" in printed
    newcomer.types(service)
    assert (newcomer.world.top / ".config/systemd/user/backupd.service").is_file()
    assert newcomer.types(for_cron) == ""
    assert newcomer.backup_counts() == {"usb": 2}


def test_one_disk_with_exfat(newcomer, mounts):
    (newcomer.disks / "usb").rmdir()
    mounts.new_exfat(newcomer.world.top / "image", newcomer.disks / "usb")
    newcomer.types(shell_blocks(ONE_DISK)[-1])
    for day in range(3):
        newcomer.world.shift_clock(day * DAY)
        newcomer.types("backupd backup")
    assert newcomer.backup_counts() == {"1": 1, "2": 1}


def test_get_a_file_back(newcomer):
    deleted, older, to_compare, machine_is_gone = shell_blocks("docs/guides/get-a-file-back.md")
    world, thesis, notes = newcomer.world, newcomer.documents / "thesis", newcomer.documents / "notes.txt"
    set_up_one_disk(newcomer)
    at_first, first_notes = describe(newcomer.documents), notes.read_text()
    world.shift_clock(-9 * DAY)
    newcomer.names["7kq2mx"] = world.json("backup")["backup"]
    shutil.rmtree(thesis)
    notes.write_text("Spoilt today.\n")
    # Seen from this week's Thursday, last Tuesday always lies between the two backups.
    thursday = date.today() + timedelta(days=3 - date.today().weekday())
    world.shift_clock(time.mktime(thursday.timetuple()) + DAY / 2 - time.time())
    world.run("backup")
    at_last = describe(newcomer.documents)

    assert f"deleted  {thesis}/" in newcomer.types(deleted)
    assert (thesis / "chapter.tex").exists()
    assert first_notes in newcomer.types(older)
    assert notes.read_text() == first_notes
    assert "chapter.tex" in newcomer.types(to_compare)
    assert describe(copy_of_documents(newcomer, world.top / "back")) == at_first
    for directory in (".config", ".local", "Documents"):
        shutil.rmtree(world.top / directory)
    newcomer.types(machine_is_gone)
    assert describe(copy_of_documents(newcomer, world.top / "recovered")) == at_last


def test_a_laptop(newcomer):
    check, backup = shell_blocks("docs/guides/laptop.md")
    [schedule] = code_blocks("docs/guides/laptop.md", "yaml")
    set_up_one_disk(newcomer)
    newcomer.adds_to_config(schedule)
    newcomer.types(check + backup)
    assert newcomer.backup_counts() == {"usb": 1}


def test_rotating_disks(newcomer):
    add, swap, replace, _at_one_path = shell_blocks(ROTATING)
    set_up_one_disk(newcomer)
    (newcomer.disks / "b").mkdir()
    newcomer.types(add)
    (newcomer.disks / "usb").rename(newcomer.world.top / "drawer")
    assert "onto b as" in newcomer.types(swap)
    shutil.rmtree(newcomer.disks / "b" / "backup")
    assert "b: claimed" in newcomer.types(replace)
    assert newcomer.backup_counts() == {"usb": 0, "b": 0}


def test_disks_that_share_a_mount_point(newcomer):
    [devices], init = code_blocks(ROTATING, "yaml"), shell_blocks(ROTATING)[-1]
    newcomer.world.config_path.parent.mkdir(parents=True)
    newcomer.adds_to_config(f"sources: [~/Documents]\nmax_backups: 30\n{devices}")
    for name in ("red", "blue"):
        assert f"{name}: claimed" in newcomer.types(init)
        assert f"onto {name} as" in newcomer.types("backupd backup")
        (newcomer.disks / "usb").rename(newcomer.world.top / name)
        (newcomer.disks / "usb").mkdir()


def let_nas_mean_the_test_server(world, key):
    servers, config = world.servers, world.top / "ssh_config"
    config.write_text(
        f"HostName 127.0.0.1\nPort {servers.ssh_port}\nIdentityFile {servers.home / key}\n"
        f'IdentitiesOnly yes\nUserKnownHostsFile "{servers.home}/known hosts"\n'
    )
    world.put_on_path("ssh", f'exec {shutil.which("ssh")} -F {config} "$@"')


def test_a_nas(newcomer):
    log_in, set_up, confined = shell_blocks("docs/guides/nas.md")
    [device] = code_blocks("docs/guides/nas.md", "yaml")
    world = newcomer.world
    newcomer.prefix = without_root(NOBODY)  # ssh refuses to run for a user id that has no account.
    newcomer.names |= {"backup@": f"{world.servers.user}@", "/srv/backup": world.servers.root}

    let_nas_mean_the_test_server(world, "ssh")
    assert "rsync  version" in newcomer.types(log_in)
    newcomer.types(set_up)
    let_nas_mean_the_test_server(world, "rrsync")
    newcomer.replaces_in_config(device)
    assert "nas: already claimed" in newcomer.types(confined)
    assert newcomer.backup_counts() == {"nas": 2}
    latest = world.servers.root / "web1" / "latest"
    assert (copy_of_documents(newcomer, latest) / "notes.txt").read_text() == "Nothing yet.\n"


def test_off_site(newcomer):
    make_password, set_up, machine_is_gone = shell_blocks("docs/guides/off-site.md")
    [keys], [device] = (code_blocks("docs/guides/off-site.md", language) for language in ("text", "yaml"))
    world, directory = newcomer.world, newcomer.world.config_path.parent
    address = f"http://127.0.0.1:{world.servers.port_of('restic-s3')}/{uuid.uuid4().hex}"
    newcomer.names["https://s3.example.org/bucket"] = address
    set_up_one_disk(newcomer)
    newcomer.types(make_password)
    names = [line.partition("=")[0] for line in keys.splitlines()] + ["AWS_DEFAULT_REGION"]
    (directory / "cloud.env").write_text("".join(f"{name}={KEYS[name]}\n" for name in names))
    devices = yaml.safe_load(world.config_path.read_text())["devices"] + yaml.safe_load(device)["devices"]
    newcomer.replaces_in_config(yaml.safe_dump({"devices": devices}))
    newcomer.types(set_up)
    for name in ("cloud.password", "cloud.env"):
        (directory / name).rename(world.top / name)
    for name in (".config", ".local"):
        shutil.rmtree(world.top / name)
    newcomer.types(machine_is_gone)
    assert describe(copy_of_documents(newcomer, world.top / "recovered")) == describe(newcomer.documents)
