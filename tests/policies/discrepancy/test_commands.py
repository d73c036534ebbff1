import json
import subprocess
import sys

import numpy as np
import pytest

from policies.discrepancy.schemes import shipped_weights

TRAIN = ("train", "--objective", "discrepancy")


@pytest.fixture
def backupd(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "scheduler", *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


def test_evaluate_prints_the_papers_columns_for_every_k(backupd):
    title, _, header, *rows = backupd("evaluate", "--policy", "worst-case").stdout.splitlines()

    assert title == "worst-case: worst-case scheme of Bar-On et al."
    assert header == " k  mean reward  mean q  max q  mean D   pace  period  sequence"
    assert rows[0] == " 2        5.000   1.500  1.500   2.000  1.386       1  0"
    assert [int(row.split()[0]) for row in rows] == list(range(2, 12))


def test_evaluate_json_has_actions_that_give_its_figures(backupd):
    report = json.loads(backupd("evaluate", "--k", 9, "--json").stdout)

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
        (TRAIN, "needs --k"),
        ((*TRAIN, "--k", 3, "--output", "missing/own.npz"), "missing"),
    ],
)
def test_mistakes_get_their_cause(backupd, arguments, message):
    result = backupd(*arguments)

    assert result.returncode == 2
    assert message in result.stderr


def test_trained_weights_can_be_evaluated(backupd):
    pytest.importorskip("torch", reason="needs the train extra")

    training = backupd(*TRAIN, "--k", 3, "--rounds", 1, "--output", "own.npz", "--json")
    report = json.loads(backupd("evaluate", "--weights", "own.npz", "--json").stdout)

    assert "round 1 of 1: best mean q" in training.stderr
    assert (report["k"], report["scheme"]) == (3, "DDPG actor")
    assert report["mean_q"] == pytest.approx(json.loads(training.stdout)["best"]["mean_q"])
