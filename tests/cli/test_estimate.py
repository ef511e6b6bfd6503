"""Faults that users of other software met. Values come from dense double sums over pairs."""

import os
import subprocess
import sys

import pytest

from support.tables import A, B, table_of

ONE = ["--strata", "stratum1", "--population-size", "N1"]
TWO = [*ONE, "--phase-two", "in_phase2", "--phase-two-strata", "stratum2"]
BOTH = ["--total", "y", "--mean", "y"]


@pytest.fixture
def estimate(command, tmp_path):
    def run(table, *flags):
        path = tmp_path / "sample.csv"
        path.write_text(table if isinstance(table, str) else table.to_csv(index=False))
        return command("estimate", path, *flags, "--format", "json")

    return run


def figures(row):
    return pytest.approx((row["estimate"], row["se"]), rel=1e-6)


def refusal(finished):
    assert (finished.status, finished.stdout) == (2, "")
    assert "Traceback" not in finished.stderr
    return finished.stderr


def test_one_phase_and_two(estimate):
    total, mean = estimate(A, *ONE, *BOTH).json()
    assert (figures(total), figures(mean)) == ((684, 116.6533), (13.95918, 2.380680))
    total, mean = estimate(B, *TWO, *BOTH).json()
    assert (figures(total), figures(mean)) == ((7440, 2122.663), (24.8, 7.075545))
    assert (total["var_phase_one"], total["var_phase_two"]) == pytest.approx((4115100, 390600))
    assert (total["by"], total["domain"]) == (None, None)


def test_one_unit_out_of_several_is_refused_until_the_user_chooses(estimate):
    table = A + "8,c,6,70,0,p\n"
    message = refusal(estimate(table, *ONE, *BOTH))
    for word in ("sample.csv", "stratum1", '"c"', "collapse", "centre", "certain"):
        assert word in message
    total, mean = estimate(table, *ONE, *BOTH, "--single-unit", "certain").json()
    assert figures(total) == (1104, 116.6533)
    assert mean["estimate"] == pytest.approx(20.07273)


def test_one_unit_out_of_one_is_certain(estimate):
    assert figures(estimate(A + "8,c,1,70,0,p\n", *ONE, *BOTH).json()[0]) == (754, 116.6533)
    total = estimate(B + "11,all,300,u,1,500,80,p\n", *TWO, *BOTH).json()[0]
    assert figures(total) == (20400, 12863.83)
    assert total["var_phase_two"] == pytest.approx(322809.9)


@pytest.mark.parametrize(
    ("sizes", "stratum"),
    [
        ([0.1, 0.3333, 0.1, 0.1, 0.3333, 0.1, 0.3333], '"a"'),
        ([40, 2, 40, 40, 2, 40, 2], '"b"'),
        ([40, 9, 41, 40, 9, 40, 9], '"a"'),
    ],
)
def test_a_population_size_that_is_not_one_is_refused(estimate, sizes, stratum):
    message = refusal(estimate(table_of(A).assign(N1=sizes), *ONE, *BOTH))
    assert "N1" in message and stratum in message and "must count" in message


def test_cluster_labels_restart_in_each_stratum(estimate):
    table = table_of(A).assign(cluster=[1, 1, 1, 2, 2, 3, 2])
    assert figures(estimate(table, *ONE, "--cluster", "cluster", *BOTH).json()[0]) == (
        966,
        244.4422,
    )


@pytest.mark.parametrize("ignored", [10, 1e9, None])
def test_a_row_of_zero_weight_stays_in_the_design(estimate, ignored):
    table = table_of(A).assign(weight=[10, 3, 0, 10, 3, 10, 3], y=[3, 26, ignored, 7, 50, 16, 32])
    total = estimate(table, "--strata", "stratum1", "--weight", "weight", *BOTH).json()[0]
    assert figures(total) == (584, 153.4449)
    assert total["n"] == 6


def test_a_domain_is_not_a_subset_and_keeps_its_row_when_nobody_was_measured(estimate):
    p, q, r, mean_p, _, mean_r = estimate(B, *TWO, *BOTH, "--by", "domain").json()
    assert (figures(p), figures(q)) == ((4680, 1901.016), (2760, 2473.532))
    assert figures(mean_p) == (23.4, 6.731624)
    assert (r["domain"], r["n"], r["se"], r["quality"]) == ("r", 0, None, "F")
    assert (mean_r["estimate"], mean_r["se"]) == (None, None)
    assert r["notes"] and mean_r["notes"]


def test_a_domain_of_one_unit_has_no_standard_error_for_its_mean(estimate):
    rows = estimate(A, *ONE, *BOTH, "--by", "domain").json()
    assert figures(rows[2]) == (96, 78.38367)
    mean = rows[5]
    assert (mean["estimate"], mean["se"], mean["ci_low"], mean["quality"]) == (32, None, None, "F")
    assert mean["notes"]


def test_a_missing_answer_is_not_a_zero(estimate):
    table = A.replace("3,a,40,10", "3,a,40,")
    message = refusal(estimate(table, *ONE, *BOTH))
    assert "column y" in message and "row 4" in message
    assert estimate(table, *ONE, "--total", "x").json()[0]["estimate"] == pytest.approx(46)


@pytest.mark.parametrize(("a", "b"), [("NA", "b"), ("07", "7")])
def test_codes_stay_as_typed(estimate, a, b):
    table = A.replace(",a,", f",{a},").replace(",b,", f",{b},")
    assert figures(estimate(table, *ONE, *BOTH).json()[0]) == (684, 116.6533)
    rows = estimate(table, *ONE, "--total", "y", "--by", "stratum1").json()
    assert {row["domain"] for row in rows} == {a, b}


def test_a_ratio_of_columns_with_slashes_in_their_names(estimate):
    [row] = estimate(A.replace(",y,", ",km/h,"), *ONE, "--ratio", "km/h/x").json()
    assert (row["variable"], row["estimate"]) == ("km/h/x", pytest.approx(684 / 46))


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        (["--total", "y"], "--population-size"),
        (ONE, "--total"),
        ([*ONE, "--ratio", "y"], "Y/X"),
        ([*ONE, "--total", "y", "--phase-two-strata", "domain"], "--phase-two"),
        ([*ONE, "--total", "yy"], "yy"),
    ],
)
def test_incomplete_requests_are_refused(estimate, flags, word):
    assert word in refusal(estimate(A, *flags))


def test_the_terminal_table_puts_notes_below(command, tmp_path):
    (tmp_path / "b.csv").write_text(B)
    lines = command(
        "estimate", tmp_path / "b.csv", *TWO, *BOTH, "--by", "domain"
    ).stdout.splitlines()
    assert "var_phase_two" in lines[0] and "var_follow_up" not in lines[0]
    assert lines[-1].startswith("(2) No unit")


def test_results_are_printed_in_utf_8_whatever_the_locale(tmp_path):
    (tmp_path / "s.csv").write_text("N,y,place\n9,1,Genève\n9,2,Genève\n", encoding="utf-8")
    flags = ["--population-size", "N", "--total", "y", "--by", "place", "--format", "csv"]
    finished = subprocess.run(
        [sys.executable, "-m", "twophase", "estimate", tmp_path / "s.csv", *flags],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        check=True,
    )
    assert "Genève" in finished.stdout.decode()
