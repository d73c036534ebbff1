import os
import re

import click
import pytest
from click.testing import CliRunner

from deploy.man_pages import render, write_pages
from scheduler.cli.main import cli
from tests.deploy.tools import output_of, require


def shown(*pages):
    """As man shows them, with any complaint of groff's."""
    env = {"PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8", "MANWIDTH": "200"}
    return output_of(require("man"), "--warnings", "--local-file", *pages, env=env)


def words(text):
    return set(re.findall(r"[^\s:]+", text.lower()))


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    write_pages(directory := tmp_path_factory.mktemp("man1"))
    return directory


@pytest.mark.long
def test_each_command_has_a_page_with_every_word_of_its_help(pages):
    for arguments in [[], *([name] for name in cli.list_commands(click.Context(cli)))]:
        page = shown(pages / f"{'-'.join(['backupd', *arguments])}.1")
        assert "troff:" not in page
        # At this width, click breaks no word at a hyphen.
        help_text = (
            CliRunner().invoke(cli, [*arguments, "-h"], prog_name="backupd", terminal_width=999).output
        )
        assert words(help_text) - words(page) - {"usage"} == set(), arguments


def test_text_that_looks_like_roff_stays_text(tmp_path):
    lines = [".hidden files", "'quoted' \\fB \"so\" `x` ~/a-b ^ 3 × σ"]
    command = click.Command("odd", help="Odd.", epilog="\b\nExamples:\n  " + "\n  ".join(lines))
    (tmp_path / "odd.1").write_text(render(click.Context(command, info_name="odd"), []))
    examples = shown(tmp_path / "odd.1").partition("EXAMPLES\n")[2]
    assert [line.strip() for line in examples.splitlines()[:2]] == lines
