"""A survey with a file of totals, imputation and replicates, through the runner."""

import pandas as pd
import pytest

from support.office import read_csv, shops
from twophase.dashboard.overview import Overview

TO_FILE = (
    "{to: phase_one, variables: [sales]}",
    "{to: {path: totals.csv}, variables: [region, sales], method: raking}",
)
MORE = """\
imputation: [mass_impute: {variables: wages, model: ratio, using: sales}]
replicates: {count: 20}
formats: [csv, dta, sav]
df: inf
estimates:
  - {covariance: {total: wages}, by: region}
  - {quantile: wages}
"""


def totals(office, sales=1.0):
    counts = office.population.region.value_counts()
    rows = [("region", code, n) for code, n in counts.items()]
    rows.append(("sales", None, sales * office.population.sales.sum()))
    table = pd.DataFrame(rows, columns=["variable", "category", "total"])
    table.to_csv(office.folder / "totals.csv", index=False)


def test_a_mistake_in_a_file_of_totals_is_refused_before_any_draw(office_at):
    office = office_at("new")
    office.edit(*TO_FILE)
    totals(office)
    office.edit("region,07,", "region,007,", "totals.csv")
    refusal = office.refusal()
    assert "totals.csv" in refusal and '"007"' in refusal and not office.facts()
    checked = office.command("check", office.survey)
    assert checked.status == 2 and '"007"' in checked.stdout + checked.stderr


def test_totals_may_come_after_fieldwork_and_are_kept_in_the_store(office_at):
    office = office_at("published")
    office.edit(*TO_FILE)
    office.edit("estimates:\n", MORE)
    assert office.run() == "waiting" and "totals.csv" in office.status()["next"]
    totals(office, sales=1.01)
    assert office.run() == "done"
    results, shops = office.period / "results", office.population.set_index("shop")
    weights = office.weights().weight
    assert weights @ shops.sales[weights.index] == pytest.approx(1.01 * shops.sales.sum())
    assert read_csv(results / "weights.csv").shop.tolist() == weights.index.tolist()
    completed = pd.read_stata(results / "completed.dta")
    total = office.estimates().query("statistic == 'total'").estimate.item()
    assert completed.phase_one_weight @ completed.wages_adjusted == pytest.approx(total)
    written = {path.name for path in results.iterdir()}
    assert written >= {"completed.parquet", "completed.sav", "replicate_weights.parquet"}
    assert written >= {"replicate_scales.csv", "covariance.csv", "influential_units.csv"}

    (office.folder / "totals.csv").unlink()
    verified = office.command("verify", office.survey)
    assert verified.status == 0 and verified.stdout.count("reproduced") == 2


def test_a_total_far_from_the_frames_is_refused_and_the_dashboard_uses_the_file(desk):
    table = shops(600)
    first = {"n": 100, "variables": "sales", "returns": "one.csv"}
    first["targets"] = {"total": "sales", "proxy": "staff", "cv": 0.2}
    keys = {"frame": {"path": "frame.csv", "id": "shop"}, "estimates": {"total": "sales"}}
    keys |= {"weighting": {"calibrate": {"to": {"path": "totals.csv"}, "variables": "staff"}}}
    for name, unit in {"thousands": 1000, "right": 1}.items():
        known = {"variable": ["population_size", "staff"], "total": [600, table.staff.sum() / unit]}
        office = desk(name).write(
            keys | {"phase_one": first},
            frame=table[["shop", "staff"]],
            one=table[["shop", "sales"]][:480],
            totals=pd.DataFrame(known),
        )
        checked = office.command("check", office.survey)
        assert checked.status == 2 * (unit > 1)
    assert office.run() == "waiting"
    (today,) = Overview(office.survey, None).survey().periods[0].collection.targets.cv
    assert office.run("--close", "phase_one") == "done"
    assert today == pytest.approx(office.result("estimates").cv[0])
