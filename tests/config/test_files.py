"""Finding the config and the state, and whom root trusts."""

import os

import pytest

from scheduler.config.load import default_config_path, find_config, load_config
from scheduler.config.search import default_state_dir
from scheduler.errors import UsageError

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root checks who can write the config")


def write(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("sources: /data\ndevices: [/a, /b]")
    return str(path)


def test_search_order(tmp_path, home, monkeypatch):
    in_home = write(home / ".config/backupd/backupd.yaml")
    in_xdg = write(tmp_path / "backupd/backupd.yaml")
    assert find_config(None) == in_home
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    assert find_config(None) == in_xdg
    monkeypatch.setenv("BACKUPD_CONFIG", write(tmp_path / "named.yaml"))
    assert find_config(None) == default_config_path() == f"{tmp_path}/named.yaml"
    assert find_config(in_home) == in_home


def test_a_named_config_that_is_missing_is_not_replaced_by_another(home, monkeypatch):
    write(home / ".config/backupd/backupd.yaml")
    monkeypatch.setenv("BACKUPD_CONFIG", "/nowhere.yaml")
    with pytest.raises(UsageError, match=r"no config at /nowhere.yaml \(from \$BACKUPD_CONFIG\)") as caught:
        load_config(None)
    assert "backupd init" in caught.value.hint


def test_a_new_config_goes_where_it_will_be_found(home):
    expected = "/etc" if os.geteuid() == 0 else f"{home}/.config"
    assert default_config_path() == f"{expected}/backupd/backupd.yaml"


def test_a_fifo_is_refused_at_once(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    with pytest.raises(UsageError, match="not a regular file"):
        load_config(str(tmp_path / "fifo"))


def test_default_state_directories(home, tmp_path, monkeypatch):
    assert default_state_dir("/etc/backupd/backupd.yaml") == "/var/lib/backupd"
    assert default_state_dir("/etc/backupd/mail.yaml") == "/var/lib/backupd-mail"
    assert default_state_dir(f"{home}/.config/backupd/backupd.yaml") == f"{home}/.local/state/backupd"
    (tmp_path / "link").symlink_to("one")
    one, link, two = (default_state_dir(f"{tmp_path}/{name}/job.yaml") for name in ("one", "link", "two"))
    assert one == link != two
    assert one.startswith(f"{home}/.local/state/backupd-job-")
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/first:/var/lib/second")
    assert default_state_dir("/etc/backupd/backupd.yaml") == "/var/lib/first"


@as_root
@pytest.mark.parametrize("target", ["outer", "outer/inner", "outer/inner/job.yaml"])
@pytest.mark.parametrize(
    ("loosen", "cause"),
    [
        (lambda path: path.chmod(0o775), "can be written by other users"),
        (lambda path: path.chmod(0o757), "can be written by other users"),
        (lambda path: os.chown(path, 1234, 0), "belongs to user 1234"),
    ],
)
def test_root_refuses_what_others_can_change_even_behind_a_link(tmp_path, target, loosen, cause):
    (tmp_path / "link.yaml").symlink_to(write(tmp_path / "outer/inner/job.yaml"))
    loosen(tmp_path / target)
    with pytest.raises(UsageError, match=f"{target} {cause}"):
        load_config(str(tmp_path / "link.yaml"))


@as_root
def test_a_sticky_directory_is_fine_but_not_anothers_link_in_it(tmp_path):
    path = write(tmp_path / "sticky/job.yaml")
    (tmp_path / "sticky").chmod(0o1777)
    assert load_config(path).path == path
    (link := tmp_path / "sticky/link.yaml").symlink_to(path)
    os.lchown(link, 1234, 0)
    with pytest.raises(UsageError, match="belongs to user 1234"):
        load_config(str(link))
