"""Check the calendar policy against the real `borg prune`: python benchmarks/calendar_against_borg.py

Both get the same dated backups. borg prunes now and then, and whatever it keeps must be on one of
the policy's devices at that time.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, astuple
from datetime import UTC, datetime

from policies.model import DAY_S, Keep, Settings
from policies.planner import Planner
from policies.simulation import START, simulate

KEEP = Keep(daily=3, weekly=2, monthly=3, yearly=1)
INTERVAL_S = 3 * DAY_S  # Does not divide a week, a month or a year, and keeps the run short.
DAYS = 400
BACKUPS_PER_PRUNE = 7


def borg(directory: str, *arguments: str) -> str:
    environment = {**os.environ, "TZ": "UTC", "BORG_BASE_DIR": directory, "BORG_REPO": f"{directory}/repo"}
    command = ["borg", *arguments]
    return subprocess.run(
        command, env=environment, cwd=directory, check=True, capture_output=True, text=True
    ).stdout


def main() -> int:
    settings = Settings("calendar", min_interval_s=INTERVAL_S, max_interval_s=INTERVAL_S, keep=KEEP)
    rule = [f"--keep-{period}={count}" for period, count in asdict(KEEP).items()]
    held: dict[int, str] = {}
    checks = []
    with tempfile.TemporaryDirectory() as directory:
        os.mkdir(f"{directory}/source")
        borg(directory, "init", "--encryption=none")
        backups = simulate(Planner(settings, sum(astuple(KEEP))), DAYS * DAY_S)
        for number, (time, device) in enumerate(backups, 1):
            held[device] = datetime.fromtimestamp(START + time, UTC).strftime("%Y-%m-%dT%H:%M:%S")
            borg(directory, "create", "--timestamp", held[device], f"::{held[device]}", "source")
            if number % BACKUPS_PER_PRUNE == 0:
                borg(directory, "prune", *rule)
                kept = {
                    archive["name"] for archive in json.loads(borg(directory, "list", "--json"))["archives"]
                }
                # Where the rule keeps fewer than k, the spare devices still hold what borg has pruned.
                shared = kept & set(held.values())
                checks.append(shared == kept)
                print(f"{held[device]}: borg keeps {len(kept)}, the devices hold {len(shared)} of them")
    print(f"{sum(checks)} of {len(checks)} prunes agree, over {number} backups")
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
