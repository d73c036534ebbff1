import pytest

from tests.deploy.machine import Machine


@pytest.fixture
def machine(needs_root, tmp_path):
    (tmp_path / "root").mkdir()
    made = Machine(tmp_path / "root")
    try:
        made.wait_for_boot()
        made.write("/home/user/letter.txt", "worth keeping")
        yield made
    finally:
        made.close()
