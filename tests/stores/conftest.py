import pytest

from tests.support.repositories import REPOSITORIES
from tests.support.servers import other_builds, running_servers
from tests.support.world import TRANSPORTS

PULLS = ["pull-ssh", "pull-rrsync-ro", "pull-daemon"]

if other_builds():

    @pytest.fixture(scope="session", autouse=True, params=other_builds(), ids=lambda build: build.name)
    def servers(request):
        """Every test in this folder runs against each build, in place of this machine's own rsync."""
        with running_servers(request.param) as started:
            yield started


@pytest.fixture(params=TRANSPORTS + PULLS)
def tree_route(request, world):
    """For what only plain trees promise."""
    return _kinds_of_device(request.param, world)


@pytest.fixture(params=[*TRANSPORTS, *PULLS, *REPOSITORIES, "pull-ssh>rrsync", "pull-daemon>restic-local"])
def route(request, world):
    return _kinds_of_device(request.param, world)


def _kinds_of_device(route, world):
    """For a pull, the source moves behind the server."""
    if not route.startswith("pull-"):
        return [route, "local"]
    far_end, _, device = route.removeprefix("pull-").partition(">")
    world.move_source_behind(far_end)
    return [device or "local", "local"]
