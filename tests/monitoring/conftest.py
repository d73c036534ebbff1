import pytest

from tests.monitoring.receiver import Receiver


@pytest.fixture
def receiver():
    started = Receiver()
    yield started
    started.stop()
