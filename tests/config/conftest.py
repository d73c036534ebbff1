import time

import pytest

from scheduler.config.load import ConfigError, load_config

MINIMAL = {"sources": "/data", "devices": "[/mnt/a, /mnt/b, /mnt/c]"}


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    for variable in ("BACKUPD_CONFIG", "STATE_DIRECTORY", "XDG_CONFIG_HOME", "XDG_STATE_HOME"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture
def local_zone():
    with pytest.MonkeyPatch.context() as patch:

        def choose(name):
            patch.setenv("TZ", name)
            time.tzset()

        yield choose
    time.tzset()


@pytest.fixture
def load(tmp_path):
    """Loads bytes as they are. To text it appends the required keys that it lacks."""

    def load(content):
        if isinstance(content, str):
            missing = [f"\n{key}: {value}" for key, value in MINIMAL.items() if f"{key}:" not in content]
            content = (content + "".join(missing)).encode()
        path = tmp_path / "backupd.yaml"
        path.write_bytes(content)
        path.chmod(0o600)
        return load_config(str(path))

    return load


@pytest.fixture
def refusal(load, tmp_path):
    def refusal(content):
        with pytest.raises(ConfigError) as caught:
            load(content)
        return str(caught.value).replace(f"{tmp_path}/", "")

    return refusal
