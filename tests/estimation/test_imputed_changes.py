import numpy as np
import pandas as pd
import pytest

import twophase as tp

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")


def census(y, x):
    table = pd.DataFrame(
        {"id": range(len(y)), "N": len(y), "x": x, "y": y, "half": np.arange(len(y)) % 2}
    )
    return tp.Sample(table, population_size="N", id="id").impute("y", model="ratio", using="x")


def test_the_error_of_a_change_is_that_of_imputing_each_units_change():
    # Expected: with the same gaps, imputing the mean in both periods imputes the mean change. The
    # two sets of values are permutations of each other, so that both have one spread.
    random = np.random.default_rng(0)
    before = np.sort(random.normal(50, 10, 60))
    after = before[np.argsort(np.arange(60) + random.normal(0, 4, 60))] + 3
    before, after = (np.append(one, [np.nan] * 20) for one in (before, after))
    for by in (None, "half"):
        found = (
            census(after, 1).change(census(before, 1), "y", by=by).query("change == 'difference'")
        )
        expected = census(after - before, 1).total("y", by=by)
        np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-9)
