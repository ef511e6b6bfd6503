"""Steps in any order, and under the weights that a replicate may give them."""

import pickle

import numpy as np
import pytest

import twophase as tp
from support.chains import CHAINS, ESTIMATED, KNOWN, assert_backward_is_the_derivative, state_with
from support.tables import one_phase, random_table, two_phase
from twophase.estimation.statistics.totals import Ratio, Total, measured_values

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")


def adjustments(to):
    totals = {"to": KNOWN} if to is None else {"to": to, "variables": ["x", "kind"]}
    return [
        lambda s: s.calibrate(**totals),
        lambda s: s.calibrate(**totals, method="raking"),
        lambda s: s.calibrate(**totals, method="logit", bounds=(0.2, 4)),
        lambda s: s.calibrate(**totals, method="truncated", bounds=(0.6, 1.5)),
        lambda s: s.calibrate("x", to=to or {"x": KNOWN["x"]}, method="ratio"),
        lambda s: s.poststratify("kind", to=to or KNOWN["kind"]),
        lambda s: s.trim(upper=1.8, relative=True),
        lambda s: s.calibrate(to=to or random_table(99, 3400), parameters=ESTIMATED[:3]),
    ]


def random_chain(seed):
    random = np.random.default_rng(seed)
    responses = [
        {"cells": "kind"},
        {"propensity": ["x2", "kind"]},
        {"propensity": "x", "weighted": False},
        {"propensity": "x", "classes": 3},
    ]
    phases = [
        lambda s: s.adjust_eligibility("answered1", cells="kind"),
        lambda s: s.subsample("in_phase2", strata="stratum2"),
        lambda s: s.follow_up("followed", responded="answered2"),
        lambda s: s.adjust_nonresponse("answered_at_last", **random.choice(responses)),
        lambda s: s.adjust_nonresponse("in_phase3", **random.choice(responses)),
    ]
    table = random_table(seed, 900)
    sample = one_phase(table, cluster="cluster" if seed % 4 == 0 else None)
    if seed % 4 == 0:
        sample = sample.calibrate(to=KNOWN, method="raking")
    sample = random.choice(adjustments(None))(sample.out_of_scope("dead"))
    for at in np.flatnonzero(random.random(len(phases)) < 0.7):
        sample = phases[at](sample)
        for _ in range(random.integers(3)):
            sample = random.choice(adjustments(random.choice([None, "phase_one"])))(sample)
    return sample._chain


@pytest.mark.parametrize("seed", range(24))
def test_random_chains_agree_with_finite_differences(seed):
    chain = random_chain(seed)
    y, z = measured_values(chain, "y"), measured_values(chain, "z")
    domains = chain.columns.domains("domain", chain.measured).among(chain.measured)
    assert_backward_is_the_derivative(chain, Ratio(y, z) if seed % 2 else Total(y), domains, seed)


@pytest.mark.parametrize("build", CHAINS.values(), ids=CHAINS)
def test_a_pickled_chain_gives_the_same_weights(build):
    chain = build(random_table(0))._chain
    again = state_with(pickle.loads(pickle.dumps(chain)), chain.kernel.weights)
    np.testing.assert_allclose(again.weights, chain.state.weights, rtol=1e-10)


@pytest.mark.parametrize(
    "adjust",
    [
        lambda s: s.adjust_nonresponse("answered2", cells="kind"),
        lambda s: s.adjust_nonresponse("answered2", propensity="kind"),
        lambda s: s.poststratify("kind", to=KNOWN["kind"]),
        lambda s: s.adjust_nonresponse("answered2").calibrate(to=KNOWN),
        lambda s: s.adjust_nonresponse("answered2").calibrate(to=KNOWN, method="raking"),
    ],
)
def test_a_replicate_that_empties_a_cell_is_refused(adjust):
    table = random_table(0)
    chain = adjust(two_phase(table))._chain
    lost = (table.kind == "u") & (chain.state.weights != 0)
    with pytest.raises(tp.InputError):
        state_with(chain, [weights * ~lost.to_numpy() for weights in chain.kernel.weights])
