import gc
import shlex
import sys
from subprocess import CompletedProcess

import pytest

from scheduler.cli.main import main


def pytest_ignore_collect(collection_path, config):
    """The tests of training are all long, and merely importing torch and numba takes seconds."""
    return True if collection_path.name == "test_training.py" and not config.getoption("--long") else None


@pytest.fixture
def backupd(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, since starting Python and numpy costs more than most of them."""
    monkeypatch.chdir(tmp_path)
    environment = {"XDG_CONFIG_HOME": str(tmp_path), "BACKUPD_CONFIG": ""}
    for name, value in environment.items():
        monkeypatch.setenv(name, value)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["backupd", *shlex.split(line)])
        thresholds = gc.get_threshold()
        with pytest.raises(SystemExit) as ended:
            main()
        gc.set_threshold(*thresholds)
        return CompletedProcess(line, ended.value.code, *capsys.readouterr())

    return run
