import numpy as np
import pytest

from support.pps import inclusion_probabilities
from twophase.design.pps import capped, multiplier


def probabilities(sizes, n):
    return capped(multiplier(np.sort(sizes)[::-1], 0.0, n) * sizes)


def test_a_unit_may_pass_one_only_once_another_is_set_aside():
    # By hand: 200 and then 60 are certain, and the other 40 share one draw.
    found = probabilities(np.array([200.0, 60, 15, 10, 8, 7]), 3)
    assert found == pytest.approx([1, 1, 0.375, 0.25, 0.2, 0.175])


@pytest.mark.parametrize("n", [1, 7, 29, 30])
def test_it_agrees_with_setting_aside_round_by_round(n):
    sizes = np.random.default_rng(n).lognormal(0, 2, 30)
    assert probabilities(sizes, n) == pytest.approx(inclusion_probabilities(sizes, n))
