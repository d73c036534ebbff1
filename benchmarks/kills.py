"""Kills backups at random moments, on every transport, and checks every backup after each kill.

python -m benchmarks.kills --kills 1000
"""

import argparse
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.support.kills import kill_at_random
from tests.support.servers import Servers
from tests.support.trees import fill_plain
from tests.support.world import TRANSPORTS, World


def kill_on(transport: str, kills: int, seed: int) -> Counter[str]:
    with tempfile.TemporaryDirectory(prefix="backupd-kills-") as top:
        (home := Path(top, "servers")).mkdir()
        servers = Servers(home)
        try:
            world = World(Path(top), lambda: servers)
            world.set_up(
                [transport],
                lambda source: fill_plain(source, 200),
                guard={"enabled": False},
                max_backups=4,
                schedule={"min_interval": "1s"},
            )
            return kill_at_random(world, "d1", kills, seed)
        finally:
            servers.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--kills", type=int, default=1000, help="in all, shared evenly between the transports"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with ProcessPoolExecutor(len(TRANSPORTS)) as pool:
        each = -(-options.kills // len(TRANSPORTS))
        runs = {kind: pool.submit(kill_on, kind, each, options.seed + i) for i, kind in enumerate(TRANSPORTS)}
        for transport, run in sorted(runs.items(), key=lambda pair: pair[1].exception() is not None):
            left = run.result()  # Raises if a backup was lost, once the others have been told.
            print(f"{transport}: {left.total()} kills; {left['old']} before the commit, {left['new']} after")


if __name__ == "__main__":
    main()
