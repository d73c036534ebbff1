import os

import pytest

from tests.support.servers import free_port
from tests.support.trees import describe, fill_plain
from tests.support.world import TRANSPORTS


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_only_an_empty_or_new_directory_is_claimed(world, kind):
    for _ in range(3):
        world.add_device(kind)
    world.configure()
    fill_plain(world.directories["d1"])
    (world.directories["d2"] / "lost+found").mkdir(parents=True)
    before = describe(world.directories["d1"])
    results = [it["result"] for it in world.json("init", expect=1)["devices"]]
    assert results == ["refused", "claimed", "claimed"]
    assert "holds other files" in world.attempt("d1").error
    assert describe(world.directories["d1"]) == before
    assert sorted(os.listdir(world.directories["d3"])) == ["RESTORE.txt", "backupd.json"]


def test_nothing_is_written_before_init(world):
    world.add_device()
    world.add_device()
    world.configure()
    for command in ("backup", "run"):
        assert "backupd init" in world.run(command, expect=1).stderr
    assert not world.directories["d1"].exists()


@pytest.mark.long
def test_init_writes_a_config_once(world):
    world.env["XDG_STATE_HOME"] = str(world.top / "xdg")
    fill_plain(world.source)
    arguments = ["init", "--source", "source", "--device", "one", "--device", "two 2/deep"]
    assert "same filesystem as a source" in world.run(*arguments, cwd=world.top).stderr
    assert world.json("backup")["device"] == "one"
    assert "exists already" in world.run(*arguments, cwd=world.top, expect=2).stderr
    assert "one: already claimed" in world.run("init").stdout


def test_an_added_device_is_filled_and_a_removed_one_is_left_alone(world):
    world.set_up()
    expected = world.fill_devices()
    removed = world.settings["devices"].pop(0)
    world.set_up(["local"], fill=None)
    assert world.backup().device == "d4"
    assert "d1" not in {world.backup().device for _ in range(4)}
    world.configure(devices=[*world.settings["devices"], removed])
    assert world.restored("d1") == expected["d1"]


@pytest.mark.parametrize("kind", ["ssh", "rrsync", "daemon"])
@pytest.mark.also_on("ssh")
def test_a_remote_path_may_be_nested_and_hold_spaces(world, kind):
    world.add_device(kind)
    world.settings["devices"][0]["path"] += "/it's a/$nested place"
    world.directories["d1"] /= "it's a/$nested place"
    world.set_up(["local"])
    for _ in range(3):
        world.backup("d1")
    assert (world.stored("d1") / "dir0" / "file0.txt").stat().st_nlink == 2
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize(
    ("kind", "fault", "cause"),
    [
        ("ssh", "known_hosts", "the host's key is unknown or has changed"),
        ("ssh", "ssh_key", "Permission denied (publickey"),
        ("ssh", "port", "Connection refused"),
        ("daemon", "password_file", "auth failed"),
        ("daemon", "no password", "auth failed"),
    ],
)
@pytest.mark.also_on("ssh")
def test_a_refused_login_is_explained_and_never_prompts(world, kind, fault, cause):
    world.set_up([kind, "local"])
    entry = world.settings["devices"][0]
    (wrong := world.top / "wrong").write_text("wrong\n")
    wrong.chmod(0o600)
    wrongs = {"ssh_key": str(world.servers.home / "host"), "port": free_port()}
    if fault == "no password":
        del entry["password_file"]
    else:
        entry[fault] = wrongs.get(fault, str(wrong))
    world.configure()
    (failed,) = [it for it in world.json("check", expect=1)["findings"] if it["result"] == "failed"]
    assert cause in failed["message"]
    assert failed["hint"]
    assert wrong.read_text() == "wrong\n"
    assert world.backup().device == "d2"


@pytest.mark.long
def test_check_names_a_missing_source_and_only_warns_of_an_unplugged_disk(world):
    world.set_up()
    world.directories["d2"].rename(world.top / "away")
    assert "warning device d2" in world.run("check").stdout
    world.configure(guard={"canaries": [str(world.source / "canary")]})
    assert "warning canary" in world.run("check").stdout
    world.configure(sources=[str(world.top / "nowhere")], guard={})
    assert "it does not exist" in world.run("check", expect=1).stdout
    world.run("check", "--config-only")


def test_check_names_a_notifier_that_cannot_work_but_not_its_url(world):
    world.set_up(monitoring={"notify": ["json://127.0.0.1/fine", "nonesuch://secret-token"]})
    done = world.run("check", expect=1)
    assert [line for line in done.stdout.splitlines() if "notify" in line] == [
        "failed  notify[1]: not a URL that Apprise can use"
    ]
    assert "secret-token" not in done.stdout + done.stderr


@pytest.mark.long
def test_a_device_may_be_reached_in_a_new_way(world):
    world.set_up(["ssh", "local"])
    name = world.directories["d1"].name
    places = [world.servers.place(kind, name) for kind in ("rrsync", "ssh", "daemon")]
    for place in (*places, {"path": str(world.directories["d1"])}):
        world.settings["devices"][0] = {"name": "d1", **place}
        world.configure()
        world.run("hold", "d1")
        assert (world.marker("d1")["backup"] or world.marker("d1"))["hold"]
        world.run("release", "d1")
        world.backup("d1")
        assert world.restored("d1") == describe(world.source)
