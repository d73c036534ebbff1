"""Runs the commands of a page of the manual, as they are printed, against a World."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.support.servers import IS_ROOT
from tests.support.world import BACKUPD

REPOSITORY = Path(__file__).parents[2]


def code_blocks(page, language):
    """The text of each block in this language, in order. `page` is relative to the repository."""
    text = (REPOSITORY / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def shell_blocks(page):
    return code_blocks(page, "sh")


def with_real_names(text, names):
    """Replaces the page's example paths and ids in one pass, the longest first."""
    if not names:
        return text
    examples = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(examples, lambda match: str(names[match[0]]), text)


def without_root(user_id=1000):
    """The words to put before a command so that it runs as an ordinary user, who owns the test's files."""
    if not IS_ROOT:
        return []
    words = ["unshare", f"--map-user={user_id}", f"--map-group={user_id}"]
    if subprocess.run([*words, "true"], capture_output=True).returncode != 0:
        pytest.skip("needs a user namespace in which to give up root")
    return words


def start_block(world, block, names=None, prefix=(), **streams):
    """The commands run in `world.top`, which is also their home directory.

    Give a stand-in, with `world.put_on_path`, for a program that would touch this machine, like systemctl.
    """
    path = os.pathsep.join([os.path.dirname(BACKUPD), world.env["PATH"]])
    return subprocess.Popen(
        [*prefix, "bash", "-eu", "-o", "pipefail", "-c", with_real_names(block, names)],
        env={**world.env, "PATH": path, "HOME": str(world.top)},
        cwd=world.top,
        stdin=subprocess.DEVNULL,
        text=True,
        **streams,
    )


def run_block(world, block, names=None, prefix=()):
    """Every command must succeed."""
    process = start_block(world, block, names, prefix, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    stdout, stderr = process.communicate()
    assert process.returncode == 0, f"{block}\n{stdout}{stderr}"
    return subprocess.CompletedProcess(process.args, 0, stdout, stderr)


def run_page(world, page, names=None):
    """Runs all its blocks, each in a shell of its own, and returns their results."""
    blocks = shell_blocks(page)
    assert blocks, f"{page} has no commands"
    return [run_block(world, block, names) for block in blocks]
