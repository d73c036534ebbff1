import os
import subprocess
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support.mounts import Mounts  # noqa: E402
from tests.support.servers import IS_ROOT, Servers  # noqa: E402
from tests.support.world import World  # noqa: E402


@pytest.fixture(scope="session")
def servers():
    # Not under pytest's own directory, which an unprivileged rsync daemon could not enter.
    home = Path(tempfile.mkdtemp(prefix="backupd-servers-"))
    home.chmod(0o755)
    started = Servers(home)
    started.root.chmod(0o1777)
    yield started
    started.stop()
    subprocess.run(["sh", "-c", 'chmod -R u+rwX "$0"; rm -rf "$0"', home], check=True)


@pytest.fixture
def world(tmp_path, request):
    made = World(Path(os.path.realpath(tmp_path)), lambda: request.getfixturevalue("servers"))
    yield made
    made.close()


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
