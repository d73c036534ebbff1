import shutil
import subprocess
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
CHECKOUT = "/var/tmp/backupd-checkout"  # Where the `host` fixture puts its copy.


def require(program):
    return shutil.which(program) or pytest.skip(f"needs {program}")


def output_of(*argv, expect=0, **options):
    """Standard output and error together."""
    done = subprocess.run(
        argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    assert expect is None or done.returncode == expect, done.stdout
    return done.stdout
