from contextlib import closing
from dataclasses import replace

import pytest

from policies.exposure.networks import SHIPPED_WEIGHTS
from policies.model import DAY_S, Settings
from policies.planner import Planner
from policies.weights import load_weights, save_weights
from scheduler.state.policy_memory import PolicyMemory
from scheduler.state.store import Records, State
from tests.policies.histories import NOW, aged, holding, run

# Long intervals keep the rehearsals short.
SETTINGS = Settings(min_interval_s=14 * DAY_S, max_interval_s=14 * DAY_S)
HISTORIES = {
    "one backup on each": aged(200, 60, 0),
    "one device": holding((3, 200, 60, 0)),
    "several": holding((2, 200, 30), (3, 150, 60, 0)),
    "several, one absent": holding((2, 200, 30), (3, 150, 60, 0), absent=[0]),
}


class CountingMemory(PolicyMemory):
    def __init__(self, state):
        super().__init__(lambda: state)
        self.rehearsals = 0

    def recall(self, question, work_out):
        def counted():
            self.rehearsals += 1
            return work_out()

        return super().recall(question, counted)


@pytest.fixture
def state(tmp_path):
    opened = State(str(tmp_path), create=True)
    yield opened
    opened.close()


def decisions(settings, history, *memory):
    capacities = [slot.capacity for slot in history.slots]
    return run(Planner(settings, len(capacities), capacities, *memory), history, NOW, 30)[2]


@pytest.mark.parametrize("history", HISTORIES.values(), ids=HISTORIES)
@pytest.mark.long
def test_a_new_planner_repeats_no_rehearsal_and_decides_the_same(state, history):
    first, second = CountingMemory(state), CountingMemory(state)
    expected = decisions(SETTINGS, history)
    assert decisions(SETTINGS, history, first) == decisions(SETTINGS, history, second) == expected
    assert first.rehearsals > 0
    assert second.rehearsals == 0


@pytest.mark.parametrize("name", ["one device", "several"])
def test_other_settings_or_weights_are_rehearsed_anew(state, tmp_path, name):
    arrays, record = load_weights(SHIPPED_WEIGHTS, "exposure")
    settings = replace(SETTINGS, weights=str(tmp_path / "mine.npz"))
    halved = {key: arrays[key] / 2 for key in ("parameters", "joint_parameters")}
    for changes, one in (({}, settings), (halved, settings), (halved, replace(settings, horizon_s=1e7))):
        save_weights(settings.weights, arrays | changes, record)
        memory = CountingMemory(state)
        decisions(one, HISTORIES[name], memory)
        assert memory.rehearsals == 1


def test_a_damaged_memory_is_replaced(state):
    Records(state, "rehearsals", str).put("nonsense")
    state.check()
    memory = CountingMemory(state)
    assert [memory.recall("question", lambda: [7]) for _ in range(2)] == [[7], [7]]
    assert memory.rehearsals == 1


def test_a_reader_that_cannot_write_gets_its_answer(state):
    state.query("PRAGMA query_only = ON")
    assert CountingMemory(state).recall("question", lambda: [7]) == [7]


def test_a_reader_does_not_wait_for_the_writer(state, tmp_path):
    state.query("PRAGMA busy_timeout = 600000")
    with closing(State(str(tmp_path))) as writer, writer.transaction():
        assert CountingMemory(state).recall("question", lambda: [7]) == [7]
    assert state.query("PRAGMA busy_timeout") == [(600000,)]


def test_old_answers_make_way(state):
    memory = CountingMemory(state)
    for number in (*range(40), 39, 0):
        assert memory.recall(str(number), [number].copy) == [number]
    assert memory.rehearsals == 41


def test_a_backup_leaves_the_rehearsal_in_the_state(world):
    world.set_up(["local"], max_backups=2, policy={"horizon": "10d", "typical_dwell": "1d"})
    for _ in range(3):
        world.backup()
    job = world.job()
    memory = CountingMemory(job.state)
    Planner(job.config.policy, 1, [2], memory).backup_now(job.history(), world.clock() + DAY_S)
    assert memory.rehearsals == 0
    assert Records(job.state, "rehearsals", dict[str, list[int]]).get()
