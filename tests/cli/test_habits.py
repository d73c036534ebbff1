"""-c, -q and -v, and lines that fit 80 columns."""

import os
import time

import click
import pytest

from scheduler.cli.folding import fold
from scheduler.cli.main import cli
from scheduler.cli.output import print_table
from scheduler.monitoring.report.loss import loss_with_clean_backup_s
from scheduler.monitoring.report.page import gather_report, render_report
from scheduler.monitoring.status import build_status
from tests.support.trees import fill_plain, rewrite_keeping_size_and_time
from tests.support.world import DAY


def test_every_help_has_the_common_options_and_fits():
    top = click.Context(cli, info_name="backupd", terminal_width=78, **cli.context_settings)
    helps = [cli.get_help(top)]
    for name in cli.list_commands(top):
        command = cli.get_command(top, name)
        helps.append(command.get_help(command.context_class(command, top, name)))
    for text in helps:
        assert all(text.count(option) == 1 for option in ("-c, --config", "-q, --quiet", "-v, --verbose"))
        assert [line for line in text.splitlines() if len(line) > 80 or line.endswith("-")] == []


@pytest.mark.long
def test_quiet_says_nothing_unless_something_is_wrong(world):
    world.set_up(["local"], max_backups=3)
    assert "no backup yet" in world.run("status", "-q").stdout
    for arguments in (["backup", "-q"], ["-q", "status"]):
        done = world.run(*arguments)
        assert done.stdout + done.stderr == ""
    assert len(world.json("status", "-q")["backups"]) == 1
    rewrite_keeping_size_and_time(world.stored("d1") / "dir0" / "file0.txt")
    assert "dir0/file0.txt" in world.run("verify", "-q", expect=1).stdout


def test_the_config_may_follow_the_command_and_verbose_names_the_steps(world):
    world.set_up(["local"], max_backups=3)
    world.env["BACKUPD_CONFIG"] = str(world.top / "not-this-one")
    steps = world.run("backup", "-c", world.config_path, "-v").stderr
    assert f"config: {world.config_path}\n" in steps
    assert " s  flushing\n" in steps
    assert "not both" in world.run("-q", "list", "-v", expect=2).stderr


def test_a_quiet_daemon_logs_only_trouble(world):
    world.set_up(["local"], max_backups=3, hooks={"before": "false"})
    daemon = world.start_daemon("-q")
    daemon.wait_for("backup_failed")
    daemon.stop()
    assert daemon.events("daemon_started") == []


@pytest.mark.parametrize(
    "whole",
    [
        "/home/ann/My Documents/tax return.pdf",
        "`backupd verify --device usb-a`",
        "2026-03-01 14:00",
        "in-place",
    ],
)
def test_what_a_user_would_copy_is_never_broken(whole):
    for length in range(10, 40):
        lines = fold(f"{'x' * length} such as {whole}, and so on and so forth", 40).splitlines()
        assert any(whole in line for line in lines)
        assert max(map(len, lines)) <= 40


def test_a_column_that_is_too_wide_goes_below_its_row(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "30")
    print_table(["WHEN", "DEVICE", "WHY"], [["today", "/mnt/a/long/name/b", "it has room for one more"]])
    print_table(["WHEN", "DEVICE", "WHY"], [["today at noon", "/mnt/a/long/name/b", "empty"]])
    assert capsys.readouterr().out.splitlines() == [
        "WHEN   DEVICE              WHY",
        "today  /mnt/a/long/name/b",
        "  it has room for one more",
        "WHEN           WHY",
        "today at noon  empty",
        "  device: /mnt/a/long/name/b",
    ]


def test_the_guards_alarm_fits_even_in_a_mail_and_the_report_sets_its_commands_as_code(world):
    world.set_up(fill=lambda top: fill_plain(top, 40)).backup()
    for path in world.source.rglob("*.txt"):
        path.write_bytes(os.urandom(path.stat().st_size))
    lines = world.run("backup", "-q", expect=1).stderr.splitlines()
    assert "the guard has stopped" in lines[0]
    assert all(len(line) <= 80 or " " not in line.strip() for line in lines)
    page = render_report(gather_report(world.job()))
    assert ("`" in page, "<code>backupd resume</code>" in page) == (False, True)


def test_the_reports_expected_loss_lies_within_the_backups(world):
    policy = world.set_up().job().config.policy
    assert 0 < loss_with_clean_backup_s([day * DAY for day in range(25)], policy) < DAY
    assert 12 * DAY < loss_with_clean_backup_s([25 * DAY], policy) < 25 * DAY


def test_a_short_horizon_gets_short_scenarios(world):
    world.clock.now = time.time()
    schedule = {"min_interval": "1s", "max_interval": "1s"}
    world.set_up(schedule=schedule, policy={"horizon": "60s", "typical_dwell": "6s"})
    assert [one.infected_ago for one in build_status(world.job()).scenarios] == ["2s", "5s", "10s", "30s"]
