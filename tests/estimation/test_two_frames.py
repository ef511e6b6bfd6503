"""Combining the samples of two frames."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.chains import CHAINS, state_with
from support.imputed import IMPUTED
from support.tables import one_phase, random_table, two_phase
from twophase.estimation import derivative
from twophase.estimation.statistics.totals import Ratio, Total

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")
PARTS = ["se", "var_phase_one", "var_phase_two", "var_follow_up", "var_nonresponse"]
COUNTS = {"a_only": 1500, "b_only": 900, "both": 2000}
GROUPED = COUNTS | {"both": {"u": 1000, "v": 1000}}


def table_of(seed, lean=0.5):
    table = random_table(seed)
    random = np.random.default_rng(seed)
    return table.assign(
        N1=table.N1 + (table.stratum1 == "1") * {1: 100, 2: -500}.get(seed, 0),  # to fit COUNTS
        twice=(random.random(len(table)) < 0.6) * 1,
        use=np.where(random.random(len(table)) < lean, "u", "v"),
    )


def both_of(build=two_phase, **options):
    a, b = build(table_of(1, 0.8)), build(table_of(2, 0.25))
    return a.combine_frames(b, on_both="twice", **options)


WAYS = {
    "average": {"share": 0.3},
    "screening": {"share": "screening", "counts": COUNTS},
    "post-stratified": {"counts": COUNTS},
    "by group": {"counts": GROUPED, "groups": "use", "share": {"u": 0.8, "v": 0.1}},
    "partly screened": {"counts": COUNTS, "groups": "use", "share": {"u": 1, "v": 0.4}},
    "bias-reducing": {"counts": GROUPED, "groups": "use", "share": "bias-reducing"},
}


def test_the_notes_values_on_the_published_household_samples(shared):
    a, b = (pd.read_csv(shared / "data" / f"dual_frame_{one}.csv") for one in "ab")
    sizes = dict(enumerate([727, 375, 113, 186, 115, 219], 1))
    a = a.assign(N=a.Stratum.map(sizes), twice=a.Domain == "ab")
    b = b.assign(N=1191, twice=b.Domain == "ba")
    a, b = tp.Sample(a, strata="Stratum", population_size="N"), tp.Sample(b, population_size="N")
    counts = {"a_only": 1134, "both": 601, "b_only": 590}
    # Derived apart from this code, with the textbook's stratified formula.
    for given, expected in ((None, (575470.50, 18075.74)), (counts, (576679.82, 11301.46))):
        total = a.combine_frames(b, on_both="twice", counts=given).total("Feed").iloc[0]
        assert (total.estimate, total.se) == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_over_every_pair_of_samples_the_total_and_its_variance_are_unbiased(share):
    units = pd.DataFrame({"y": [3.0, 9, 4, 20, 1, 7], "twice": [0, 0, 1, 1, 0, 0], "N": 4})
    first, second = (
        [tp.Sample(units.loc[list(rows)], population_size="N") for rows in samples]
        for samples in (itertools.combinations(frame, 3) for frame in (range(4), range(2, 6)))
    )
    totals = pd.concat(
        a.combine_frames(b, on_both="twice", share=share).total("y") for a in first for b in second
    )
    assert totals.estimate.mean() == pytest.approx(44)
    assert (totals.se**2).mean() == pytest.approx(totals.estimate.var(ddof=0))


@pytest.mark.parametrize("name", CHAINS)
def test_after_any_steps_the_frames_totals_and_variances_add(name):
    # Hartley's form: each frame estimates the total of y times its factor.
    a, b = (
        CHAINS[name](table.assign(mine=table.y * np.where(table.twice, share, 1)))
        for table, share in ((table_of(1), 0.3), (table_of(2), 0.7))
    )
    found = a.combine_frames(b, on_both="twice", share=0.3).total("y", by="domain")
    each = [one.total("mine", by="domain") for one in (a, b)]
    for column in ["estimate", *PARTS[1:]]:
        np.testing.assert_allclose(found[column], each[0][column] + each[1][column], atol=1e-6)
    assert (found.df >= np.minimum(each[0].df, each[1].df) - 1e-9).all()
    assert (found.df <= each[0].df + each[1].df + 1e-9).all()


@pytest.mark.parametrize("name", IMPUTED)
def test_imputed_items_keep_their_variance_and_mass_imputation_is_refused(name):
    a, b = (IMPUTED[name](table_of(seed).assign(twice=0)) for seed in (1, 2))
    if any(one.phase is not None for one in a._chain.state.variables.values()):
        with pytest.raises(tp.InputError, match="mass imputation fixes the weights"):
            a.combine_frames(b, on_both="twice")
        return
    found, each = a.combine_frames(b, on_both="twice").total("y"), [a.total("y"), b.total("y")]
    for column in ["estimate", *PARTS[1:]]:
        np.testing.assert_allclose(found[column], each[0][column] + each[1][column], atol=1e-6)


@pytest.mark.parametrize("way", WAYS)
def test_backward_agrees_with_finite_differences_in_every_phase_of_both_frames(way):
    sample = both_of(CHAINS["everything"], **WAYS[way], accept_disagreement=True)
    chain = sample.calibrate(to={"x": 52_000}, population_size=4400, method="raking")._chain
    y, z = (np.nan_to_num(chain.columns.table[name].to_numpy(float)) for name in "yz")
    domains, random = chain.domains("domain"), np.random.default_rng(0)

    def moved(statistic, frame, design):
        states = [part.chain.state for part in chain.stack.parts]
        states[frame] = state_with(chain.stack.parts[frame].chain, design)
        state = chain.stack.of(states)
        for link in chain.links[1:]:
            state = link.step.forward(state)
        return statistic(state, domains).estimates

    for statistic in (Total(y), Ratio(y, z)):
        found = statistic(chain.state, domains)
        for frame, (own, _, parts) in enumerate(chain.apart(chain.linearise(found.derivative))):
            design = own.kernel.weights
            for at, weights in enumerate(design):
                change = weights * random.normal(size=len(weights))
                up, down = (
                    moved(statistic, frame, [*design[:at], weights + h * change, *design[at + 1 :]])
                    for h in (1e-5, -1e-5)
                )
                expected = change @ parts[at].columns(np.arange(len(up))) if at in parts else 0
                slack = 1e-6 * np.abs(found.estimates).max()
                np.testing.assert_allclose((up - down) / 2e-5, expected, atol=slack)


def by_hand(share, by_group):
    """Brick and others' equations 1, 7 and 8, from each sample's weighted sums."""
    total = 0
    for frame, (seed, lean) in enumerate([(1, 0.8), (2, 0.25)]):
        table = table_of(seed, lean)
        table = table.assign(w=two_phase(table).weights).query("w > 0")
        alone, shared = table[table.twice == 0], table[table.twice == 1]
        total += [1500, 900][frame] * np.average(alone.y, weights=alone.w)
        for group, rows in shared.groupby("use"):
            g = 1000 / rows.w.sum() if by_group else 2000 / shared.w.sum()
            total += abs(frame - share[group]) * g * (rows.w @ rows.y)
    return total


def test_the_papers_estimators_by_hand():
    expected = {
        "screening": by_hand({"u": 1, "v": 1}, False),
        "post-stratified": by_hand({"u": 0.5, "v": 0.5}, False),
        "by group": by_hand({"u": 0.8, "v": 0.1}, True),
        "partly screened": by_hand({"u": 1, "v": 0.4}, False),
    }
    for way, total in expected.items():
        assert both_of(**WAYS[way]).total("y").estimate[0] == pytest.approx(total)


def test_the_bias_reducing_share_gives_each_group_its_count():
    sample = both_of(**WAYS["bias-reducing"])
    units = sample.proportion("use", by="twice").query("domain == '1'")
    assert units.estimate.tolist() == pytest.approx([0.5, 0.5])
    assert units.se.tolist() == pytest.approx([0, 0], abs=1e-9)  # were it fixed, they would vary
    share = sample.overlap.share[1]
    assert 0 < share < 1
    assert sample.total("y").estimate[0] == pytest.approx(by_hand({"u": share, "v": share}, False))


def test_where_no_share_removes_the_bias_the_nearer_frame_is_taken_and_it_says_so():
    counts = COUNTS | {"both": {"u": 1950, "v": 50}}
    with pytest.warns(tp.Notice, match="No share removes the bias.*left to a,"):
        sample = both_of(counts=counts, groups="use", share="bias-reducing")
    pd.testing.assert_frame_equal(sample.total("y"), both_of(**WAYS["screening"]).total("y"))


def test_a_share_that_is_mostly_chance_says_so():
    a, b = one_phase(table_of(1)), one_phase(table_of(2))
    with pytest.warns(tp.Notice, match="mostly chance"):
        a.combine_frames(b, on_both="twice", **WAYS["bias-reducing"])


def test_screened_out_units_need_no_values_and_still_count_in_the_variance():
    a, b = table_of(1), table_of(2)
    hidden = b.assign(y=b.y.mask(b.twice == 1), x=b.x.mask(b.twice == 1))
    found = one_phase(a).combine_frames(one_phase(hidden), on_both="twice", share="screening")
    zeros = one_phase(b.assign(y=b.y * (1 - b.twice))).total("y").se[0]
    assert found.total("y").se[0] == pytest.approx(np.hypot(one_phase(a).total("y").se[0], zeros))
    assert found.calibrate(to={"x": 5e4}, population_size=4400).total("x").estimate[0] == (
        pytest.approx(5e4)
    )


def test_a_unit_whose_frames_are_unknown_is_refused_or_is_a_nonrespondent():
    a, b = table_of(1), table_of(2)
    b.loc[[3, 17], "twice"] = None
    first, second = one_phase(a), one_phase(b.assign(known=b.twice.notna()))
    with pytest.raises(tp.InputError, match="frame b, column twice: 2 rows of which it is") as one:
        first.combine_frames(second, on_both="twice")
    assert one.value.offenders == ["row 3", "row 17"]
    with pytest.warns(tp.Notice, match="not known of 2 units"):
        ruled = first.combine_frames(second, on_both="twice", unknown="nonrespondent")
    adjusted = second.adjust_nonresponse("known", cells="stratum1")
    pd.testing.assert_frame_equal(
        ruled.total("y"), first.combine_frames(adjusted, on_both="twice").total("y")
    )


def test_every_statistic_is_that_of_one_sample_with_the_frames_as_strata():
    # With one phase and a fixed share, stacking the tables is the textbook's way.
    tables = [table_of(1).assign(f="a"), table_of(2).assign(f="b")]
    both = both_of(one_phase, share=0.5)
    stacked = pd.concat(tables, ignore_index=True).assign(w=both.weights.to_numpy())
    stacked["use"] = pd.concat([table_of(1, 0.8).use, table_of(2, 0.25).use]).to_numpy()
    single = tp.Sample(stacked, strata=["f", "stratum1"], population_size="N1", weight="w")
    for ask in (
        lambda one: one.mean("y", by="domain", design_effect=True),
        lambda one: one.proportion("use"),
        lambda one: one.quantile("y", df=50),
        lambda one: one.difference("y", by="domain"),
        lambda one: one.regression("y", ["x", "kind"]),
        lambda one: one.function("log(y / z)"),
        lambda one: one.robust_total("y"),
        lambda one: one.crosstab("use", "kind").head(4),
    ):
        found, expected = (
            ask(one).filter(regex="^(estimate|se|n|design)") for one in (both, single)
        )
        pd.testing.assert_frame_equal(found, expected)
    asked = {"total": "y", "mean": "z", "by": "domain"}
    pd.testing.assert_frame_equal(both.covariance(**asked), single.covariance(**asked))


@pytest.mark.parametrize("way", ["average", "by group", "bias-reducing"])
def test_the_jackknife_agrees_with_linearisation(way):
    sample = both_of(one_phase, **WAYS[way])
    replicated = sample.with_replicates("jackknife")
    # Equal for a linear estimator; otherwise apart by terms of order 1/n in cells of about 15.
    assert replicated.total("y").se[0] == pytest.approx(
        sample.total("y").se[0], rel=1e-9 if way == "average" else 0.1
    )
    weights, y = replicated.replicate_weights, sample._chain.columns.table.y
    totals = weights.mul(y, axis="index").sum()
    variance = replicated.replicate_scales @ (totals.iloc[1:] - totals.weight) ** 2
    assert variance == pytest.approx(replicated.total("y").se[0] ** 2)


def test_each_frame_may_bring_its_own_replicates():
    a, b = (one_phase(table_of(seed).assign(twice=0)) for seed in (1, 2))
    a, b = a.with_replicates(count=20), b.with_replicates("jackknife")
    found = a.combine_frames(b, on_both="twice").total("y").se[0]
    assert found == pytest.approx(np.hypot(a.total("y").se[0], b.total("y").se[0]))
    assert len(both_of().with_replicates(count=21).replicate_scales) == 21


def test_sparse_derivatives_pickling_and_row_order_change_nothing(monkeypatch):
    def estimates(sample):
        return sample.total("y", by=["domain", "kind"])

    build, options = CHAINS["everything"], WAYS["bias-reducing"] | {"accept_disagreement": True}
    expected = estimates(both_of(build, **options))
    shuffled = both_of(lambda table: build(table.sample(frac=1, random_state=0)), **options)
    monkeypatch.setattr(derivative, "DENSE_CELLS", 0)
    pd.testing.assert_frame_equal(estimates(pickle.loads(pickle.dumps(shuffled))), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 1.2}, "share must be a number from 0 to 1"),
        ({"share": "half"}, "share must be"),
        ({"share": "bias-reducing", "counts": COUNTS}, "counts of two groups"),
        ({"groups": "use"}, "groups goes with"),
        ({"counts": GROUPED}, "Name the column of groups"),
        ({"counts": {"a": 1, "b_only": 1, "both": 1}}, 'needs exactly "a_only"'),
        ({"counts": COUNTS | {"both": -1}}, "must be a number of units"),
        ({"counts": COUNTS | {"a_only": 0}}, 'count of "a: a_only" is zero'),
        ({"groups": "use", "share": {"u": 1}}, "in a group with no share"),
        ({"groups": "use", "share": {"u": 1, "w": 0}, "counts": GROUPED}, "same groups"),
        ({"groups": "use", "counts": COUNTS | {"both": {"u": 1, "v": 1, "w": 1}}}, "both / w"),
        ({"names": ("a", "a")}, "two different names"),
        ({"unknown": "drop"}, 'unknown cannot be "drop"'),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(tp.InputError, match=message):
        both_of(**options)


def test_steps_that_belong_to_one_frame_are_refused_after_combining():
    both = both_of(one_phase)
    for step in (
        lambda: both.subsample("in_phase2"),
        lambda: both.adjust_nonresponse("answered1"),
        lambda: both.calibrate("x", to="phase_one"),
        lambda: both.impute("y", using="x"),
    ):
        with pytest.raises(tp.InputError, match="in each frame's own sample"):
            step()
    with pytest.raises(tp.InputError, match="two frames already"):
        both.combine_frames(one_phase(table_of(3)), on_both="twice")


def with_dead(change=lambda table: table):
    """Samples of 8 of 80 and 8 of 40. A quarter of each domain is out of scope, and has no y."""
    table = pd.DataFrame({"twice": [0] * 4 + [1] * 4, "dead": [0, 0, 0, 1] * 2, "use": "u"})
    return [
        tp.Sample(change(table.assign(y=y, N=size)), population_size="N").out_of_scope("dead")
        for size, y in ((80, [1, 2, 3, None, 4, 5, 6, None]), (40, [7, 8, 9, None, 2, 4, 6, None]))
    ]


FRAMES = {"a_only": 56, "b_only": 16, "both": 24}


def test_units_out_of_scope_count_in_the_frames_counts_and_in_calibration():
    # By hand, with the dead as zeros: 56 * 6/4 + 16 * 24/4 + 24 * (15/4 + 12/4) / 2 = 261.
    a, b = with_dead()
    found = a.combine_frames(b, on_both="twice", counts=FRAMES)
    assert found.total("y").estimate[0] == pytest.approx(261)
    assert found.weights.sum() == pytest.approx(96) and found.overlap.n.tolist() == [3] * 4
    # And so for the variance too: the same samples, with zeros and nobody out of scope.
    c, d = with_dead(lambda table: table.assign(y=table.y.fillna(0), dead=0))
    for way in (
        lambda x, y: x.combine_frames(y, on_both="twice", counts=FRAMES),
        lambda x, y: x.combine_frames(y, on_both="twice", counts=FRAMES, share="screening"),
        lambda x, y: x.combine_frames(y, on_both="twice").poststratify("twice", to={0: 72, 1: 24}),
        lambda x, y: x.combine_frames(y, on_both="twice", counts=FRAMES).with_replicates(count=8),
    ):
        found, zeros = (way(*two).total("y")[["estimate", "se"]] for two in ((a, b), (c, d)))
        pd.testing.assert_frame_equal(found, zeros)


@pytest.mark.parametrize("column", ["twice", "use"])
def test_units_out_of_scope_in_no_known_domain_stop_any_total_that_would_count_them(column):
    a, b = with_dead(lambda table: table.assign(**{column: table[column].mask(table.dead == 1)}))
    options = {"on_both": "twice", "groups": "use", "share": {"u": 0.5}, "unknown": "nonrespondent"}
    with pytest.raises(tp.InputError, match=f"column {column}: .* out of scope.*in_scope_only"):
        a.combine_frames(b, counts=FRAMES, **options)
    plain = a.combine_frames(b, **options)
    assert plain.total("y").estimate[0] == pytest.approx(10 * (6 + 15 / 2) + 5 * (24 + 12 / 2))
    with pytest.raises(tp.InputError, match="calibration counts the units out of scope"):
        plain.trim(upper=100).calibrate(population_size=96)
    # Three quarters of each count, so the total is again 261.
    alive = {name: count * 3 / 4 for name, count in FRAMES.items()}
    declared = a.combine_frames(b, counts=alive, in_scope_only=True, **options)
    assert declared.calibrate(population_size=72).total("y").estimate[0] == pytest.approx(261)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ((3500, 2900, 2000), "add up to 5,500, but frame a has 3,500 units"),  # the frames' sizes
        ((900, 1500, 2000), "add up to 2,900, but frame a has 3,500 units"),  # swapped
        ((0.34, 0.2, 0.46), "add up to 0.8, but frame a has 3,500 units"),  # shares
        ((3000, 2400, 500), "500 by the counts and 2,... by the sample of a"),
    ],
)
def test_counts_that_the_samples_contradict_are_refused(counts, message):
    with pytest.raises(tp.InputError, match=message):
        both_of(one_phase, counts=dict(zip(COUNTS, counts, strict=True)))


def test_a_frame_whose_size_is_only_estimated_may_disagree_with_the_counts_if_the_user_says_so():
    def weighted(table):
        return tp.Sample(table.assign(w=one_phase(table).weights), weight="w")

    with pytest.raises(tp.InputError, match=r"5,500, but .* a stands for 3,5.*accept_disagreement"):
        both_of(weighted, counts=COUNTS | {"a_only": 3500})
    with pytest.warns(tp.Notice, match="Accepted as unequal response"):
        both_of(weighted, counts=COUNTS | {"a_only": 3500}, accept_disagreement=True)
    with pytest.raises(tp.InputError, match="not shares"):
        both_of(weighted, counts={"a_only": 0.34, "b_only": 0.2, "both": 0.46})


def test_samples_that_disagree_on_the_overlap_are_refused_unless_nonresponse_may_be_why():
    a, b = one_phase(table_of(1).assign(twice=1)), one_phase(table_of(2))
    with pytest.raises(tp.InputError, match=r"number 3,500 by the sample of a and 1,... by"):
        a.combine_frames(b, on_both="twice")
    with pytest.raises(tp.InputError, match=r"too far apart.*adjust_nonresponse.$"):
        a.combine_frames(b, on_both="twice", accept_disagreement=True)
    b = b.adjust_nonresponse("answered1")
    with pytest.raises(tp.InputError, match="set accept_disagreement"):
        a.combine_frames(b, on_both="twice")
    with pytest.warns(tp.Notice, match="Accepted as unequal response"):
        a.combine_frames(b, on_both="twice", accept_disagreement=True)
