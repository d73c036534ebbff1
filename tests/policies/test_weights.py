import json

import numpy as np
import pytest

from policies.model import PolicyError, Settings
from policies.planner import Planner
from policies.weights import load_weights, save_weights


@pytest.fixture
def path(tmp_path):
    save_weights(
        tmp_path / "weights", {"layer": np.arange(3.0)}, {"objective": "exposure", "seed": 7, "k": 4}
    )
    return tmp_path / "weights"


def rewrite(path, record, **arrays):
    with open(path, "wb") as file:
        np.savez(file, record=np.frombuffer(json.dumps(record).encode(), np.uint8), **arrays)


def test_weights_come_back_with_their_record(path):
    arrays, record = load_weights(path, "exposure", 4)
    assert {name: array.tolist() for name, array in arrays.items()} == {"layer": [0, 1, 2]}
    assert record == {"objective": "exposure", "seed": 7, "k": 4, "format_version": 1}


def test_weights_for_something_else_are_refused(path):
    with pytest.raises(PolicyError, match="for the exposure objective, not discrepancy"):
        load_weights(path, "discrepancy")
    with pytest.raises(PolicyError, match="for k = 4, not 5"):
        load_weights(path, "exposure", 5)
    with pytest.raises(PolicyError, match="lacks the exposure networks"):
        Planner(Settings(weights=str(path)), 4)


def test_a_newer_format_asks_for_an_upgrade(path):
    rewrite(path, {"objective": "exposure", "format_version": 2})
    with pytest.raises(PolicyError, match="have format 2") as refusal:
        load_weights(path, "exposure")
    assert "upgrade" in refusal.value.hint


@pytest.mark.parametrize("layer", [np.array([np.nan]), np.array([{"pickled": 1}]), np.array(["text"])])
def test_only_finite_numbers_are_loaded(path, layer):
    rewrite(path, {"objective": "exposure", "format_version": 1}, layer=layer)
    with pytest.raises(PolicyError, match="is damaged"):
        load_weights(path, "exposure")


def test_damage_to_any_byte_is_refused_or_harmless(path):
    whole = path.read_bytes()
    cut_short = [whole[:length] for length in range(0, len(whole), 50)]
    flipped = [whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(len(whole))]
    refused = 0
    for content in cut_short + flipped:
        path.write_bytes(content)
        try:
            arrays, record = load_weights(path, "exposure")
        except PolicyError:
            refused += 1
            continue
        assert record["seed"] == 7
        assert all(array.tolist() == [0, 1, 2] for array in arrays.values())
    assert refused > len(whole) / 2


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(PolicyError, match=r"cannot read the weights in .*gone\.npz: No such file"):
        Planner(Settings(weights=str(tmp_path / "gone.npz")), 4)
