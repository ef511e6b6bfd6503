import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.tables import one_phase, random_table

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")
EXAMPLE = str(Path(__file__).parents[2] / "examples" / "own_step.py")
PartialRatio = runpy.run_path(EXAMPLE)["PartialRatio"]


@pytest.mark.parametrize("replicates", [False, True])
def test_a_ratio_adjustment_of_one_s_own_is_the_built_in_one(replicates):
    """Expected: `calibrate(method="ratio")`, before a later phase that inherits the weights."""
    first = one_phase(random_table(1))
    own, ours = (
        first.apply(PartialRatio("x", 30_000, 1)),
        first.calibrate("x", to={"x": 30_000}, method="ratio"),
    )
    found = []
    for sample in (own, ours):
        sample = sample.subsample("in_phase2", strata="stratum2")
        sample = sample.with_replicates("jackknife") if replicates else sample
        found.append(sample.total("y", by="domain")[["estimate", "se", "var_phase_two"]])
    pd.testing.assert_frame_equal(*found, rtol=1e-9)


def test_the_example_runs_and_more_trust_gives_a_smaller_error(capsys):
    runpy.run_path(EXAMPLE, run_name="__main__")
    errors = [
        float(one.split()[-1].replace(",", "")) for one in capsys.readouterr().out.splitlines()
    ]
    assert errors[0] > errors[1] > errors[2] > 0


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"backward": lambda self, table, weights, derivative: derivative}, "not the derivative"),
        ({"backward": None}, "needs the methods"),
        ({"forward": lambda self, table, weights: weights.cumsum()}, "order"),
        ({"forward": lambda self, table, weights: weights + 1}, "must stay zero"),
        ({"forward": lambda self, table, weights: np.negative(weights, weights)}, "its arguments"),
        ({"forward": lambda self, table, weights: weights[1:]}, "one weight for each"),
    ],
)
def test_a_faulty_step_is_refused_before_it_gives_a_figure(methods, words):
    step = type("Faulty", (PartialRatio,), methods)("x", 3000, 0.5)
    for attempt in (tp.check_step, one_phase(random_table(1)).apply):
        with pytest.raises(tp.InputError, match=words):
            attempt(step)
