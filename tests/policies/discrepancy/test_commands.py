import json
import shlex
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from policies.discrepancy.schemes import shipped_weights

TRAIN = ("train", "--objective", "discrepancy")


@pytest.fixture
def backupd(backupd):
    return lambda *arguments: backupd(shlex.join(map(str, arguments)))


@pytest.mark.long
def test_evaluate_prints_the_papers_columns_for_every_k(backupd):
    title, _, header, *rows = backupd("evaluate", "--policy", "worst-case").stdout.splitlines()

    assert title == "worst-case: worst-case scheme of Bar-On et al."
    assert header == " k  mean reward  mean q  max q  mean D   pace  period  sequence"
    assert rows[0] == " 2        5.000   1.500  1.500   2.000  1.386       1  0"
    assert [int(row.split()[0]) for row in rows] == list(range(2, 12))


@pytest.mark.parametrize("policy", ["learned", "ddpg"])
def test_evaluate_json_has_actions_that_give_its_figures(backupd, policy):
    report = json.loads(backupd("evaluate", "--k", 9, "--policy", policy, "--json").stdout)

    times, q = list(range(1, 10)), []
    for action in report["actions"]:
        times.append(times[-1] * action["step"])
        del times[action["device"]]
        q.append(10 * np.diff(times, prepend=0).max() / times[-1])
    assert (report["k"], len(q)) == (9, 250)
    assert (report["mean_q"], report["max_q"]) == pytest.approx((np.mean(q), max(q[50:])))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("evaluate", "--k", 12, "--policy", "worst-case"), "known for 2 to 11 devices, not 12"),
        (("evaluate", "--k", 4, "--weights", shipped_weights(5)), "are for k = 5, not 4"),
        (("evaluate", "--weights", __file__), "is damaged or is not a weights file"),
        (("evaluate", "--policy", "greedy", "--weights", "own.npz"), "the greedy policy has no weights"),
        (("evaluate", "--k", 21, "--policy", "ddpg"), "actors for 2 to 20 devices, not 21"),
        (("evaluate", "--policy", "ddpg", "--weights", "own.npz"), "uses only the shipped actors"),
        (("evaluate", "--plot", "all.svg"), "--plot draws one number of devices"),
        (("evaluate", "--k", 3, "--plot", "backups.pdf"), "ends in .svg or .png"),
        ((*TRAIN, "--k", 3, "--plot", "missing/curve.svg"), "there is no directory 'missing'"),
        ((*TRAIN, "--k", 3, "--plot", "own.svg", "--output", "./own.svg"), "would overwrite the weights"),
        (TRAIN, "needs --k"),
        ((*TRAIN, "--k", 3, "--output", "missing/own.npz"), "missing"),
    ],
)
def test_mistakes_get_their_cause(backupd, arguments, message):
    result = backupd(*arguments)

    assert result.returncode == 2
    assert message in result.stderr


def test_evaluate_draws_a_line_for_every_backup(backupd, tmp_path):
    result = backupd("evaluate", "--k", 4, "--policy", "ddpg", "--plot", "backups.svg", "--json")

    picture = (tmp_path / "backups.svg").read_text()
    assert f"DDPG actor for k=4: mean q {json.loads(result.stdout)['mean_q']:.3f}" in picture
    assert "The first 20 of 250 actions" in picture
    assert len(ElementTree.fromstring(picture).find(".//*[@id='backups']")) == 4 + 20


def test_a_file_name_in_a_picture_stays_text(backupd, tmp_path):
    name = r"$\nonsense$.npz"
    shutil.copy(shipped_weights(3), tmp_path / name)

    backupd("simulate", "--k", 3, "--objective", "discrepancy", "--weights", name, "--plot", "life.svg")

    assert name in (tmp_path / "life.svg").read_text()


@pytest.mark.long
def test_train_draws_the_round_that_it_kept(backupd, tmp_path):
    pytest.importorskip("torch", reason="needs the train extra")

    result = backupd(*TRAIN, "--k", 4, "--recipe", "actor", "--rounds", 2, "--plot", "curve.svg", "--json")

    record, picture = json.loads(result.stdout), (tmp_path / "curve.svg").read_text()
    assert f"kept, round {record['best_round']}: {record['best']['mean_q']:.4f}" in picture
    assert "greedy: 1.4583" in picture
    assert max(map(len, result.stderr.splitlines())) <= 80
    assert record["pace_by_round"][record["best_round"]] == record["best"]["pace"]


def test_simulate_runs_the_actor_without_torch(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "scheduler", "simulate", "--policy", "ddpg"]
    result = subprocess.run([*command, "--k", "6", "--json"], cwd=tmp_path, capture_output=True, text=True)

    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert json.loads(result.stdout)["scheme"] == "discrepancy: DDPG actor for k=6"
    assert imported & {"numpy", "torch", "matplotlib"} == {"numpy"}


@pytest.mark.long
def test_trained_weights_can_be_evaluated(backupd):
    pytest.importorskip("torch", reason="needs the train extra")

    training = backupd(*TRAIN, "--k", 3, "--rounds", 1, "--output", "own.npz", "--json")
    report = json.loads(backupd("evaluate", "--weights", "own.npz", "--json").stdout)

    assert "round 1 of 1: best mean q" in training.stderr
    assert (report["k"], report["scheme"]) == (3, "DDPG actor")
    assert report["mean_q"] == pytest.approx(json.loads(training.stdout)["best"]["mean_q"])
