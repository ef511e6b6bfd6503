"""Known totals: the frame's by group, and a user's file."""

import math
from functools import reduce

import numpy as np
import pandas as pd
import pytest

from twophase.errors import InputError
from twophase.stages.register.frame import FrameTotals, frame_totals
from twophase.stages.register.totals import FileTotals, file_totals
from twophase.stages.stage import HASH, Inputs


class Batches(list):
    def summarise(self, columns, summary, merge):
        return reduce(merge, (summary(batch[list(columns)]) for batch in self))


def test_totals_by_group_are_exact_in_any_batches():
    random = np.random.default_rng(2)
    x = random.normal(0, 1, 900) * 10.0 ** random.integers(-9, 12, 900)
    codes = {name: random.choice(list("abc"), 900) for name in ("area", "kind")}
    units = pd.DataFrame({HASH: 0, "x": x, **codes})
    settings = FrameTotals(calibrated=(), domains=(), grouped=[(("area",), ("x", "kind"))])
    shuffled = units.sample(frac=1, random_state=1)
    parts = [shuffled[at : at + 7].astype({"area": "category"}) for at in range(0, 900, 7)]
    whole, batched = (frame_totals(settings, Inputs({}, Batches(one))) for one in ([units], parts))
    pd.testing.assert_frame_equal(whole["groups"], batched["groups"], check_exact=True)
    found = whole["groups"].groupby("variable").total.agg(list)
    assert found["x"] == units.groupby("area").x.agg(math.fsum).tolist()
    assert found["kind"] == units.groupby(["area", "kind"]).size().tolist()


FRAME = pd.DataFrame(
    {"variable": [None, "area", "area"], "category": [None, "a", "b"], "total": [10.0, 5, 5]}
)
GOOD = [("area", "a", 4), ("area", "b", 6), ("x", None, 70)]


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (GOOD[:2], 'no total for "x"'),
        (GOOD[1:], 'no total for area "a"'),
        ([*GOOD, GOOD[0]], "more than one total"),
        ([*GOOD, ("area", "c", 1)], 'no unit whose area is "c"'),
        ([*GOOD, ("population_size", None, 11)], "10 by area, 11 by population_size"),
        ([*GOOD[:2], ("x", None, None)], "with no value"),
        ([*GOOD[1:], ("area", "a", -4)], "below zero"),
        ([("area", None, 10), GOOD[2]], "has no category"),
    ],
)
def test_a_mistake_in_a_file_of_totals_is_named(rows, reason):
    file = pd.DataFrame(rows, columns=["variable", "category", "total"])
    inputs = Inputs({"frame_totals": {"totals": FRAME}}, file=file)
    with pytest.raises(InputError, match=reason):
        file_totals(FileTotals(variables=("area", "x"), codes=("area",)), inputs)
