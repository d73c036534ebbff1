"""`simulate`, `compare` and `train`, as a user runs them."""

import json
import sys
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest


def test_simulate_lists_every_backup(backupd):
    report = json.loads(
        backupd("simulate --k 2 --days 4 --policy round-robin --min-interval 1d --json").stdout
    )
    assert report["backups"] == [
        {"at_days": day, "device": day % 2, "drops": [day - 2] if day > 1 else []} for day in range(4)
    ]


def test_simulate_swaps_devices_of_unequal_bounds(backupd):
    flags = "--max-backups 2,1 --swap-every 3d --device-loss 10% --policy round-robin --min-interval 1d"
    report = json.loads(backupd(f"simulate --days 7 {flags} --json").stdout)
    assert [report[key] for key in ("k", "max_backups", "device_loss", "swap_every_days")] == [
        2,
        [2, 1],
        0.1,
        3,
    ]
    assert [backup["device"] for backup in report["backups"]] == [0, 0, 0, 1, 1, 1, 0]
    assert [backup["drops"] for backup in report["backups"]] == [[], [], [0], [], [3], [4], [1]]


@pytest.mark.long
def test_compare_sets_the_configured_disk_beside_the_usual_calendar_rule(backupd, tmp_path):
    (tmp_path / "job.yaml").write_text("sources: [data]\ndevices: [a]\nmax_backups: 20\n")
    report = json.loads(backupd("-c job.yaml compare --min-interval 1d --days 200 --json").stdout)
    losses = {entry["policy"]: entry.get("loss_days") for entry in report["policies"]}
    assert (report["max_backups"], report["device_loss"]) == ([20], 0)
    assert losses["learned"] < losses["calendar"] < losses["calendar 7/4/6"] < losses["round-robin"]
    assert losses["worst-case"] is None


def test_compare_scores_the_actor_as_simulate_does(backupd):
    flags = "--max-backups 3,3 --min-interval 4d --max-interval 4d --days 80 --json"
    compared = {
        entry["policy"]: entry for entry in json.loads(backupd(f"compare {flags}").stdout)["policies"]
    }
    simulated = json.loads(backupd(f"simulate --policy ddpg {flags}").stdout)
    assert compared["ddpg"]["scheme"] == "discrepancy: DDPG actor for k=5, beside a fresh copy"
    assert compared["ddpg"]["loss_days"] == simulated["loss_days"]


def test_simulate_keeps_records_and_says_so(backupd):
    line = "simulate --k 1 --max-backups 4 --policy round-robin --min-interval 1d --days 70 --also-keep 2,1"
    output = backupd(line).stdout
    assert "also keeping 2 monthly and 1 yearly" in output
    assert "device 0: 1d, 10d, 39d, 70d" in output
    assert json.loads(backupd(f"{line} --json").stdout)["also_keep"] == {"monthly": 2, "yearly": 1}


@pytest.mark.parametrize(
    "line",
    [
        "compare --max-backups 9,8,7,6,5,4,3,2,1 --swap-every 2h --horizon 1h --typical-dwell 5m --days 0.5",
        "simulate --k 1 --max-backups 100 --objective discrepancy --days 9 --real-dwell 33d --weekdays mon",
    ],
)
def test_the_output_fits_80_columns(backupd, line):
    assert 70 < max(map(len, backupd(line).stdout.splitlines())) <= 80


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--k 3 --device-loss 50%", "warning: --device-loss counts only"),
        ("--k 1 --max-backups 3 --swap-every 7d", "warning: --swap-every has no effect"),
        ("--k 2 --max-backups 3 --swap-every 7d --device-loss 50%", ""),
    ],
)
def test_a_flag_that_has_no_effect_is_named(backupd, flags, warning):
    said = backupd(f"simulate --days 5 {flags}").stderr
    assert said.startswith(warning) if warning else not said


@pytest.mark.parametrize(("days", "is_short"), [(440, True), (460, False)])
def test_a_run_that_is_too_short_to_judge_says_so(backupd, days, is_short):
    assert ("overstate the loss" in backupd(f"simulate --policy hanoi --days {days}").stdout) == is_short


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


@pytest.mark.long
def test_compare_reads_the_config_and_lets_flags_override_it(backupd, tmp_path):
    (tmp_path / "job.yaml").write_text(
        "sources: [data]\ndevices: [a, b, c]\nschedule: {max_interval: 2d}\npolicy: {horizon: 1y}\n"
    )
    report = json.loads(backupd("-c job.yaml compare --horizon 60d --typical-dwell 4d --json").stdout)
    assert (report["k"], report["max_interval_days"], report["horizon_days"]) == (3, 2, 60)
    best, *_, worst = (entry for entry in report["policies"] if "unavailable" not in entry)
    assert (best["policy"], worst["policy"]) == ("learned", "round-robin")
    assert best["loss_days_with_one_more_device"] < best["loss_days"] < worst["loss_days"]


@pytest.mark.long
def test_compare_names_the_policies_it_leaves_out_and_draws(backupd, tmp_path):
    output = backupd("compare --k 2 --days 20 --plot compare.svg").stdout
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
        ("simulate --k 1", "one device is enough if max_backups is 2 or more"),
        ("simulate --max-backups 257", "expected a number from 1 to 256"),
        ("simulate --k 3 --max-backups 4,2", "lists 2 devices, but --k is 3"),
        ("simulate --device-loss 20", "expected a chance such as 20% or 0.2"),
        ("simulate --swap-every 1s", "too much to simulate"),
        ("simulate --also-keep 12", "expected a monthly and a yearly count"),
        ("simulate --k 2 --max-backups 4 --also-keep 6,1", "asks for 7 backups, but the devices can spare 6"),
        ("simulate --k 2 --max-backups 30 --policy ddpg", "keeps at most 20 backups in all, not 60"),
        (
            "simulate --max-backups 7,6 --policy worst-case --max-interval 1d",
            "most 12 backups in all, not 13",
        ),
        ("simulate --k 1 --max-backups 2 --policy ddpg --max-interval 1d", "needs 3 backups in all"),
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
    ("line", "module", "extra"),
    [
        ("train", "cma", "train"),
        ("train --objective discrepancy --k 3", "torch", "train"),
        ("simulate --plot a.svg", "matplotlib", "plot"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(backupd, monkeypatch, line, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    result = backupd(line)
    assert result.returncode == 1
    assert f"pip install '.[{extra}]'" in result.stderr
