import os
import subprocess
import tempfile
from pathlib import Path

import pytest

# Each worker has a core at most, and more threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("COLUMNS", None)  # With it, commands fold their lines even in a pipe.

pytest.register_assert_rewrite("tests.support")
os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = "unix:path=/nonexistent"  # No test may reach the real logind.

from scheduler.system.files import remove_entry  # noqa: E402
from tests.support.mounts import Mounts  # noqa: E402
from tests.support.released import check_out_release  # noqa: E402
from tests.support.servers import IS_ROOT, running_servers  # noqa: E402
from tests.support.tiers import beyond_the_tier  # noqa: E402
from tests.support.world import World  # noqa: E402


@pytest.fixture(scope="session")
def servers():
    with running_servers() as started:
        yield started


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return check_out_release(tmp_path_factory.mktemp("release"))


@pytest.fixture
def world(tmp_path, request):
    made = World(Path(os.path.realpath(tmp_path)), lambda: request.getfixturevalue("servers"))
    yield made
    made.close()


@pytest.fixture
def open_top():
    """A directory that any user may enter, which pytest's own are not."""
    top = Path(tempfile.mkdtemp(prefix="backupd-open-"))
    top.chmod(0o755)
    yield top
    remove_entry(bytes(top))


@pytest.fixture
def needs_root():
    if not IS_ROOT:
        pytest.skip("needs root")


@pytest.fixture
def mounts(needs_root, tmp_path):
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode != 0:
        pytest.skip("needs the right to mount")
    made = Mounts()
    yield made
    made.close()


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="add the slow tests, and the repeats on far ends")
    parser.addoption("--every-route", action="store_true", help="with --long, repeat them on every far end")


def pytest_collection_modifyitems(config, items):
    unwanted = beyond_the_tier(items, config.getoption("--long"), config.getoption("--every-route"))
    config.hook.pytest_deselected(items=[item for item in items if item in unwanted])
    items[:] = [item for item in items if item not in unwanted]
    items.sort(key=lambda item: item.get_closest_marker("first") is None)
