import pytest
import yaml

from tests.support.manual import REPOSITORY, run_block, with_real_names, without_root


class Newcomer:
    """A user who is not root, with some documents, an empty disk and no config yet.

    As root, `init` would write the real /etc/backupd, so every command that is typed gives up root.
    """

    def __init__(self, world):
        self.world, self.prefix = world, without_root()
        self.documents, self.disks = world.top / "Documents", world.top / "mnt"
        self.names = {"/mnt/": f"{self.disks}/"}
        world.config_path = world.top / ".config" / "backupd" / "backupd.yaml"
        for variable in ("BACKUPD_CONFIG", "XDG_CONFIG_HOME", "XDG_STATE_HOME", "STATE_DIRECTORY"):
            world.env.pop(variable, None)
        world.env["HOME"] = str(world.top)
        world.put_on_path("systemctl", ":")
        (world.top / "systemd").symlink_to(REPOSITORY / "systemd")
        (self.disks / "usb").mkdir(parents=True)
        (self.documents / "thesis").mkdir(parents=True)
        (self.documents / "thesis" / "chapter.tex").write_text("It was a dark and stormy night.\n")
        (self.documents / "notes.txt").write_text("Nothing yet.\n")

    def types(self, commands):
        """Returns what they print."""
        return run_block(self.world, commands, self.names, self.prefix).stdout

    def adds_to_config(self, text):
        with self.world.config_path.open("a") as config:
            config.write(with_real_names(text, self.names))

    def replaces_in_config(self, text):
        settings = yaml.safe_load(self.world.config_path.read_text())
        settings |= yaml.safe_load(with_real_names(text, self.names))
        self.world.config_path.write_text(yaml.safe_dump(settings))

    def backup_counts(self):
        return {device["name"]: device["backup_count"] for device in self.world.json("status")["devices"]}


@pytest.fixture
def newcomer(world):
    return Newcomer(world)
