"""The command as a shell meets it: help, completion and colour."""

import os
import re

import pytest
from click.testing import CliRunner

from scheduler.cli.main import COMMANDS_BY_PURPOSE, cli
from tests.deploy.terminal import on_a_terminal
from tests.deploy.tools import output_of, require
from tests.support.world import BACKUPD

COLOUR = re.compile(rb"\x1b\[(?:\d+;)*(?:3[0-8]|4[0-8]|9[0-7])(?:;\d+)*m")


@pytest.mark.parametrize("name", [name for names in COMMANDS_BY_PURPOSE.values() for name in names])
def test_help_has_an_example(name):
    shown = CliRunner().invoke(cli, [name, "--help"]).output
    assert re.search(rf"Examples?:\n(?:.+\n)*?.*backupd (?:-c \S+ )?{name}\b", shown), shown


def test_bash_completes_commands_options_and_devices(world):
    script = """
        eval "$(backupd completion bash)"
        try() {
            COMP_WORDS=(backupd "$@") COMP_CWORD=$# COMPREPLY=()
            _backupd_completion backupd; echo "${COMPREPLY[*]}"
        }
        try rep
        try status --ch
        try backup --device d
        try -c missing.yaml verify --device d
    """
    env = world.set_up().env | {"PATH": f"{os.path.dirname(BACKUPD)}:{os.environ['PATH']}"}
    assert output_of(require("bash"), "-c", script, env=env) == "report\n--check\nd1 d2 d3\n\n"


@pytest.mark.parametrize(("shell", "hook"), [("zsh", "#compdef backupd"), ("fish", "--command backupd")])
def test_other_shells_get_their_own_script(shell, hook):
    assert hook in CliRunner().invoke(cli, ["completion", shell]).output


@pytest.mark.parametrize("command", ["status", "verify", "run"])
@pytest.mark.long
def test_no_color_holds_on_a_terminal(world, command):
    world.set_up().backup()
    assert COLOUR.search(on_a_terminal(world, command))
    plain = on_a_terminal(world, command, NO_COLOR="1")
    assert plain
    assert not COLOUR.search(plain)


def test_the_report_is_not_poured_onto_a_terminal(world):
    assert b"backupd report -o" in on_a_terminal(world.set_up(), "report")
