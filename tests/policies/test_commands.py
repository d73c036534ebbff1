"""`simulate`, `compare` and `train`, as a user runs them."""

import json
import os
import subprocess
import sys
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest


@pytest.fixture
def backupd(tmp_path):
    def run(line, prelude=""):
        script = f"import sys; {prelude or 'pass'}; from scheduler.cli.main import main; main()"
        environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path), "BACKUPD_CONFIG": ""}
        command = [sys.executable, "-c", script, *line.split()]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    return run


def test_simulate_lists_every_backup(backupd):
    report = json.loads(
        backupd("simulate --k 2 --days 4 --policy round-robin --min-interval 1d --json").stdout
    )
    assert report["backups"] == [{"at_days": day, "device": day % 2} for day in range(4)]


def test_simulate_honours_a_window(backupd):
    flags = "--window 22:00-06:00 --weekdays mon-fri --time-zone America/New_York"
    report = json.loads(backupd(f"simulate --days 400 {flags} --json").stdout)
    start = datetime.fromisoformat(report["start_time"])
    times = [start + timedelta(days=backup["at_days"]) for backup in report["backups"]]
    since_opening = [time.astimezone(ZoneInfo("America/New_York")) - timedelta(hours=22) for time in times]
    assert {time.weekday() for time in since_opening} == set(range(5))
    assert max(time.hour for time in since_opening) < 8


def test_simulate_explains_itself_and_draws(backupd, tmp_path):
    output = backupd("simulate --k 3 --days 30 --policy hanoi --plot life.png").stdout
    assert output.startswith("Policy: Tower of Hanoi\n3 devices, backups every 12h to 1d, horizon 180d")
    assert "Backups per year           365" in output
    assert (tmp_path / "life.png").read_bytes().startswith(b"\x89PNG")


def test_compare_reads_the_config_and_lets_flags_override_it(backupd, tmp_path):
    (tmp_path / "job.yaml").write_text(
        "sources: [data]\ndevices: [a, b, c]\nschedule: {max_interval: 2d}\npolicy: {horizon: 1y}\n"
    )
    report = json.loads(backupd("-c job.yaml compare --horizon 60d --typical-dwell 4d --json").stdout)
    assert (report["k"], report["max_interval_days"], report["horizon_days"]) == (3, 2, 60)
    best, *_, worst = report["policies"]
    assert (best["policy"], worst["policy"]) == ("learned", "round-robin")
    assert best["loss_days_with_one_more_device"] < best["loss_days"] < worst["loss_days"]


def test_compare_names_the_policies_it_leaves_out_and_draws(backupd, tmp_path):
    output = backupd("compare --k 2 --horizon 10d --plot compare.svg").stdout
    assert "loss with 3 devices" in output
    assert "worst-case is left out: the discrepancy objective needs at least 3 devices" in output
    assert "What the learned policy keeps on 2 devices" in (tmp_path / "compare.svg").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --days nan", "expected a number of days"),
        ("simulate --max-interval 7", "has no unit"),
        ("simulate --min-interval 2d --max-interval 1d", "min_interval is longer than max_interval"),
        ("simulate --max-interval 1s", "too much to simulate"),
        ("simulate --window late", "invalid window"),
        ("simulate --keep 1,2,3,0", "--keep is for the calendar policy"),
        ("simulate --plot life.pdf", "ends in .svg or .png"),
        ("compare --k 3 --keep 7,4,0,0 --days 20", "keeps 11 backups, but there are 3 devices"),
        ("-c gone.yaml compare", "no config at"),
        ("train --k 5", "--k is for the discrepancy objective"),
        ("train --effort 0", "--effort must be above 0"),
        ("train --output gone/weights.npz", "cannot write the weights"),
    ],
)
def test_a_mistake_gets_its_cause(backupd, line, message):
    result = backupd(line)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("line", "module", "extra"), [("train", "cma", "train"), ("simulate --plot a.svg", "matplotlib", "plot")]
)
def test_a_missing_extra_says_how_to_install_it(backupd, line, module, extra):
    result = backupd(line, prelude=f"sys.modules['{module}'] = None")
    assert result.returncode == 1
    assert f"pip install '.[{extra}]'" in result.stderr
