"""Baillargeon and Rivest's (2011) tables, and the answers of R's stratification 2.2-7."""

import numpy as np
import pandas as pd
import pytest

from twophase.design.stratification.stratify import stratify

PAPER = {"ddof": 0, "min_n": 1}
ROOTS = "cumulative-root-frequency"
POWER = {"cv": 0.05, "allocation": "power", "power": 0.7, **PAPER}
LOG_LINEAR = {"model": "log-linear", "beta": 1.058355, "sigma2": 0.25677**2}
TARGETS = {"debtors": 0.0359, "uscities": 0.0145, "uscolleges": 0.0183, "usbanks": 0.0107}


@pytest.fixture
def read(shared):
    return lambda name, column="x": pd.read_csv(shared / "data" / f"{name}.csv")[column]


@pytest.fixture
def reference(shared):
    return pd.read_csv(shared / "reference" / "stratification.csv")


def counts(design):
    return design.strata["population"].tolist(), design.strata["n"].tolist()


@pytest.mark.parametrize(
    ("name", "count", "options", "n"),
    [
        ("debtors", 5, {"cv": 0.0359}, 79),
        ("uscities", 5, {"cv": 0.0145}, 98),
        ("uscolleges", 5, {"cv": 0.0183}, 84),
        ("usbanks", 5, {"cv": 0.0107}, 87),
        ("mrts", 4, {"cv": 0.01}, 378),
        ("mrts", 3, {"cv": 0.1}, 21),
        ("mrts", 3, {"cv": 0.1, "take_none": True}, 16),
        ("mrts", 3, {"cv": 0.1, "take_none": True, "bias_penalty": 0.5}, 12),
    ],
)
def test_optimum_is_proved_at_the_size_an_independent_program_found(read, name, count, options, n):
    design = stratify(read(name), count, **options, **PAPER)
    assert design.n == design.lower_bound == n
    assert design.evaluate() == pytest.approx(design.cv)
    assert design.cv <= options["cv"]


def test_optimum_is_never_worse_than_r(read, reference):
    best = reference.groupby(["population", "strata", "cv", "takeall"])["n"].min()
    for (name, count, cv, take_all), n in best.items():
        design = stratify(read(name), count, cv=cv, take_all=take_all, **PAPER)
        assert design.lower_bound == design.n <= n


def test_rules_and_given_boundaries_reproduce_every_row_from_r(read, reference, monkeypatch):
    monkeypatch.setattr("twophase.design.stratification.methods.EXACT_UP_TO", 0)
    assert len(reference) == 32
    for row in reference.itertuples():
        if row.method == "kozak":
            how = {"boundaries": list(map(float, row.boundaries.split())), "allocation": "neyman"}
        else:
            how = {"method": {"geo": "geometric", "cumrootf": ROOTS}[row.method]}
        x = read(row.population)
        design = stratify(x, row.strata, cv=row.cv, take_all=row.takeall, **how, **PAPER)
        assert counts(design) == tuple(list(map(int, text.split())) for text in (row.Nh, row.nh))
        assert design.cv == pytest.approx(row.achieved_cv, rel=1e-10)
        unbiased = stratify(x, boundaries=design.boundaries, sizes=design.strata["n"], min_n=1)
        assert unbiased.cv == pytest.approx(row.achieved_cv_unbiased, rel=1e-10)


def test_kozaks_search_is_as_good_as_rs_on_table_7s_populations(read, reference):
    rows = reference[(reference["method"] == "kozak") & reference["population"].isin(TARGETS)]
    assert len(rows) == 8
    for row in rows.itertuples():
        options = {"cv": row.cv, "take_all": row.takeall, "method": "kozak", **PAPER}
        assert stratify(read(row.population), 5, **options).n <= row.n


def test_loans_example():
    values = [*np.arange(0.5, 10), *np.arange(12.5, 100, 5)]
    repeats = [1985, 261, 339, 405, 474, 478, 506, 569, 464, 499, 2157, 1581, 1142, 746]
    repeats += [512, 376, 265, 207, 126, 107, 82, 50, 39, 25, 16, 19, 2, 3]
    design = stratify(np.repeat(values, repeats), 3, cv=0.05, method=ROOTS, bins=20, **PAPER)
    assert counts(design) == ([5980, 5626, 1829], [14, 20, 16])
    assert design.cv == pytest.approx(0.0494897, abs=5e-8)


@pytest.mark.parametrize(
    ("name", "sizes", "searched"),
    [
        ("debtors", [3, 14, 27, 33, 23], 0.0312),
        ("uscities", [18, 28, 17, 20, 17], 0.0143),
        ("uscolleges", [3, 15, 27, 20, 35], 0.0172),
        ("usbanks", [13, 20, 25, 18, 24], 0.0104),
    ],
)
def test_fixed_n_gives_table_1_and_does_as_well_as_section_3_4(read, name, sizes, searched):
    design = stratify(read(name), 5, n=100, method="geometric", **PAPER)
    assert counts(design)[1] == sizes
    assert round(design.cv, 4) == TARGETS[name]
    assert round(design.cv_lower_bound, 4) <= searched


@pytest.mark.parametrize(
    ("name", "population", "sizes"),
    [
        ("debtors", [1856, 991, 350, 146, 26], [13, 17, 17, 20, 26]),
        ("uscities", [189, 270, 336, 164, 79], [4, 8, 16, 30, 79]),
        ("uscolleges", [133, 180, 185, 110, 69], [4, 6, 10, 18, 69]),
        ("usbanks", [70, 66, 82, 65, 74], [4, 4, 7, 15, 74]),
    ],
)
def test_sethis_iteration_gives_table_6(read, name, population, sizes):
    design = stratify(read(name), 5, cv=TARGETS[name], method="sethi", take_all=1, **PAPER)
    assert counts(design) == (population, sizes)


def test_power_allocation_gives_table_3(read):
    x = read("sweden", "REV84")
    geometric = stratify(x, 5, method="geometric", **POWER)
    roots = stratify(x, 5, method=ROOTS, bins=50, **POWER)
    whole = stratify(x, boundaries=roots.boundaries, take_all=1, **POWER)
    edited = stratify(x, boundaries=roots.boundaries, sizes=[7, 7, 9, 8, 15], **PAPER)
    assert counts(geometric) == ([56, 134, 77, 15, 2], [3, 7, 10, 6, 2])
    assert counts(roots) == ([120, 70, 52, 27, 15], [7, 7, 9, 8, 10])
    assert counts(whole)[1] == [2, 2, 3, 2, 15]
    cvs = [round(100 * design.cv, 2) for design in (geometric, roots, whole, edited)]
    assert cvs == [4.83, 4.87, 4.44, 2.29]


def test_certain_units_and_a_log_linear_model_give_tables_4_and_8(read):
    x, y = read("sweden", "REV84"), read("sweden", "RMT85")
    options = {"certain": x.rank() > 281, **POWER}
    geometric = stratify(x, 4, method="geometric", **options)
    roots = stratify(x, 4, method=ROOTS, bins=50, **options)
    assert counts(geometric) == ([42, 116, 88, 35, 3], [2, 5, 7, 7, 3])
    assert counts(roots) == ([127, 79, 46, 29, 3], [3, 4, 4, 5, 3])
    assert (round(geometric.cv, 4), round(roots.cv, 4)) == (0.0471, 0.0472)
    real = geometric.evaluate(y), roots.evaluate(y)
    assert real == pytest.approx((0.06889558, 0.07368794), abs=5e-9)
    assert geometric.evaluate(**LOG_LINEAR) == pytest.approx(0.0689368, abs=5e-8)

    geometric = stratify(x, 4, method="geometric", **options, **LOG_LINEAR)
    roots = stratify(x, 4, method=ROOTS, bins=50, **options, **LOG_LINEAR)
    assert (counts(geometric)[1], counts(roots)[1]) == ([3, 8, 13, 13, 3], [6, 8, 9, 10, 3])
    assert (round(geometric.evaluate(y), 4), round(roots.evaluate(y), 4)) == (0.0474, 0.0478)
    for method in ("kozak", "optimal"):
        assert stratify(x, 5, method=method, take_all=1, **POWER).n <= 20
        assert stratify(x, 5, method=method, take_all=1, **POWER, **LOG_LINEAR).n <= 34


def test_response_rates_give_table_10(read):
    x, response = read("mrts"), [0.8, 0.8, 0.9, 1]
    options = {"cv": 0.01, "method": ROOTS, "bins": 500, **PAPER}
    ignored = stratify(x, 4, **options)
    assert counts(ignored) == ([778, 742, 355, 125], [87, 90, 88, 125])
    assert round(ignored.evaluate(expected_response=response), 4) == 0.0111
    after = stratify(x, 4, expected_response=response, inflate=True, **options)
    assert counts(after)[1] == [109, 113, 98, 125]
    assert counts(stratify(x, 4, expected_response=response, **options))[1] == [105, 108, 106, 125]
    assert stratify(x, 4, cv=0.01, expected_response=response, **PAPER).n <= 418
