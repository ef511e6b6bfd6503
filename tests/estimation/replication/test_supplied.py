"""Published replicate weights, which are all that a user has of the design."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import twophase as tp

PSU = np.repeat(np.arange(8), 5)
SIGNS = hadamard(8)[:, 1:5][:, PSU // 2] * (1 - 2 * (PSU % 2))  # four strata of two clusters
TABLE = pd.DataFrame({"y": np.arange(40.0) * 7 % 11 + PSU, "w": 10.0 + np.arange(40) % 3})


def published(fay, name="rep{}", digits=9):
    own = {name.format(at): TABLE.w * (1 + (1 - fay) * row) for at, row in enumerate(SIGNS, 1)}
    return TABLE.assign(**own).round(digits)


def fays(table, weight="w", weights="rep"):
    return tp.Sample(table, weight=weight).with_replicates("fay", fay=0.5, weights=weights)


def test_the_full_weight_is_no_replicate_and_letter_case_does_not_matter():
    # For a total, balanced replicates give the variance of pairs: Σ (t1 - t2)².
    totals = (TABLE.w * TABLE.y).groupby(PSU).sum().to_numpy()
    table = published(0.5)
    for sample in (
        fays(table.rename(columns={"w": "rep0"}), weight="rep0"),
        fays(table.assign(rep0=table.w)),
        fays(table.rename(columns={"rep8": "REP8"})),
        fays(published(0.5, "REP{}")),
    ):
        assert sample.total("y").se[0] ** 2 == pytest.approx(
            ((totals[::2] - totals[1::2]) ** 2).sum()
        )


def test_a_gap_in_the_replicates_numbers_is_refused():
    with pytest.raises(tp.InputError, match='jump from "rep8" to "rep2019"'):
        fays(published(0.5).assign(rep2019=TABLE.w * 1.1))


def test_the_replicates_that_hold_a_small_domain_stand_for_those_that_miss_it():
    table = published(0).assign(small=np.isin(PSU, [0, 2, 6]))
    sample = tp.Sample(table, weight="w").with_replicates("brr", weights="rep")
    row, own = sample.mean("y", by="small").iloc[1], table[table.small]
    means = [np.average(own.y, weights=w) for _, w in own.filter(like="rep").items() if w.any()]
    assert len(means) == 7 and "rests on the others" in row.notes
    assert row.se**2 == pytest.approx(np.mean((means - row.estimate) ** 2))


@pytest.mark.parametrize(("fay", "digits"), [(0, 9), (0.5, 9), (0.33, 1)])
def test_a_mean_within_one_cluster_has_no_standard_error(fay, digits):
    table = published(fay, digits=digits).assign(one=PSU == 3)
    sample = tp.Sample(table, weight="w").with_replicates("fay", fay=fay, weights="rep")
    rest, one = sample.mean("y", by="one").itertuples()
    assert np.isnan(one.se) and one.quality == "F" and "no standard error" in one.notes
    assert rest.se > 0
    assert sample.regression("y", "w", by="one").se.isna().tolist() == [False, False, True, True]


def test_units_that_no_replicate_moves_have_a_variance_of_zero_only_if_they_were_certain():
    def total(weight):
        table = published(0.5).assign(still=PSU > 5)
        table.loc[table.still, table.columns.str.match("w|rep")] = weight
        return fays(table).total("y", by="still").se[1]

    assert total(1) == 0 and np.isnan(total(10))


def test_a_total_that_every_replicate_was_calibrated_to_keeps_its_variance_of_zero():
    table = published(0.5)
    for name in table.filter(like="rep"):
        table[name] *= (table.w @ table.y) / (table[name] @ table.y)
    assert fays(table).total("y").se[0] == pytest.approx(0, abs=1e-6)
