import math

import pytest

from policies.comparison import try_out
from policies.exposure.greedy import Greedy
from policies.exposure.learned import Learned
from policies.exposure.rehearsal import Rehearsals
from policies.exposure.score import standard_period_s
from policies.model import DAY_S, Settings


@pytest.mark.parametrize("policy", [Learned, Greedy])
@pytest.mark.parametrize(("k", "interval_s"), [(2, DAY_S), (3, DAY_S / 4), (6, DAY_S)])
def test_skipping_over_refreshes_gives_the_loss_of_a_full_simulation(policy, k, interval_s):
    settings = Settings(policy.__name__.lower(), min_interval_s=interval_s, max_interval_s=interval_s)
    simulated_s = try_out(settings, k, standard_period_s(settings)[1]).score.loss_s
    assert Rehearsals(settings, k).loss_s(policy(settings)) == pytest.approx(simulated_s, rel=0.003)


def test_the_work_is_bounded():
    settings = Settings()
    rehearsals = Rehearsals(settings, 64)
    assert not rehearsals.can_compare(Learned(settings))
    assert rehearsals.loss_s(Learned(settings)) == math.inf


def test_a_variant_leaves_the_original_as_it_was():
    settings = Settings()
    learned = Learned(settings)
    before_s = Rehearsals(settings, 2).loss_s(learned)
    assert Rehearsals(settings, 2).loss_s(learned.variant(0.5, 0.4)) != before_s
    assert Rehearsals(settings, 2).loss_s(learned) == before_s
