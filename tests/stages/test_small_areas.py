"""The small-area stage, from the survey file to the report."""

import shutil

import numpy as np
import pandas as pd
import pytest

import twophase as tp
from support.browser import chromium, visit
from support.office import Office, walk
from twophase.models.areas.take_all import with_take_all_apart
from twophase.runner.engine.contracts import BrokenContract
from twophase.runner.engine.history import Vintage
from twophase.stages.results import small_areas
from twophase.store.period import Period

pytestmark = pytest.mark.filterwarnings("ignore::twophase.Notice")
SURVEY = """\
survey: towns
period: 2026-Q4
seed: 3
frame: {path: frame.csv, id: shop}
phase_one:
  strata: [band]
  n: 260
  certain: {by: staff, above: 900}
estimates:
  - {mean: wages, by: town}
  - {total: wages, by: band}
small_areas:
  - {mean: wages, by: town, covariates: [staff, kind], model: bayes-spatial, neighbours: pairs.csv}
  - {mean: wages, by: town, covariates: [staff, kind]}
  - {total: wages, by: band}
"""


def town_office(folder, command):
    """Town 00 is counted in full. The last three have two shops each, and so are seldom sampled."""
    random, office = np.random.default_rng(0), Office(folder, command)
    town = np.repeat(np.arange(20), [3, *range(30, 190, 10), 2, 2, 2])
    staff = np.where(town == 0, 1000, np.ceil(random.lognormal(3 + town % 5 / 5, 0.3)))
    office.population = pd.DataFrame(
        {
            "shop": [f"{at:05}" for at in range(len(town))],
            "town": [f"{one:02}" for one in town],
            "band": random.choice(list("abcdef"), len(town)),
            "kind": random.choice(["food", "other"], len(town)),
            "staff": staff,
            "wages": random.normal(50 + staff.clip(max=80) + random.normal(0, 5, 20)[town], 20),
        }
    )
    folder.mkdir(exist_ok=True)
    office.population.to_csv(folder / "frame.csv", index=False)
    (folder / "pairs.csv").write_text("a,b\n" + "".join(f"{n:02},{n + 1:02}\n" for n in range(19)))
    office.survey.write_text(SURVEY)
    return office


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    office = town_office(tmp_path_factory.mktemp("towns"), None)
    walk(office.survey, None, None)
    return office


@pytest.fixture
def new(tmp_path, command, monkeypatch):
    monkeypatch.setattr("twophase.flows.launch.launch", walk)
    return town_office(tmp_path / "office", command)


@pytest.fixture
def office(new, published):
    shutil.copytree(published.period.parent, new.period.parent, symlinks=True)
    return new


def computed(office, stage, name):
    """Before anything confidential is withheld."""
    vintage = Vintage.of(Period(office.period.parent, None, office.period.name))
    return vintage.tables([stage])[stage][name]


def modelled(office):
    return computed(office, "small_areas", "small_areas")


def test_the_stage_models_the_published_estimates_on_the_frames_means(published):
    # Expected: `small_area` on tables put together here, with pandas.
    frame, direct, found = (
        published.population,
        computed(published, "variance", "estimates"),
        modelled(published),
    )
    areas = frame.assign(other=frame["kind"] == "other").groupby("town")[["staff", "other"]].mean()
    table = areas.join(direct.set_index("domain")[["estimate", "se", "n", "df"]]).reset_index()
    table["whole"] = table["town"] == "00"
    table["units"] = table["weight"] = frame.groupby("town").size().to_numpy()
    total = direct[direct["by"] == "band"]["estimate"].sum()
    # Town 00 has no sampled part, and so must not move the median size.
    expected = tp.small_area(
        table.assign(units=table["units"].mask(table["whole"], table["units"][1:].median())),
        covariates=["staff", "other"],
        n="n",
        df="df",
        fully_counted="whole",
        population="units",
        overall=total / len(frame),
        denominator="weight",
        bounds=(-np.inf, np.inf),
    )
    figures = ["estimate", "se", "ci_low", "direct"]
    np.testing.assert_allclose(found[20:40][figures], expected.estimates[figures], 1e-9)
    assert found["domain"][:20].tolist() == table["town"].tolist()
    assert found["basis"][0] == "fully counted" and (table["n"] == 0).any()
    assert (found["basis"][:20] == "model-based, synthetic").equals(table["n"] == 0)

    taken, bands = frame["staff"] > 900, direct[direct["by"] == "band"].set_index("domain")
    known = frame["wages"].where(taken).groupby(frame["band"]).agg(["sum", "count"])
    sizes = frame[~taken].groupby("band").size()
    per_unit = bands[["df"]].assign(
        estimate=(bands["estimate"] - known["sum"]) / sizes,
        se=bands["se"] / sizes,
        n=bands["n"] - known["count"],
        units=sizes,
    )
    overall = (total - known["sum"].sum()) / sizes.sum()
    expected = tp.small_area(per_unit, n="n", df="df", population="units", overall=overall)
    expected = expected.estimates[figures].mul(sizes.to_numpy(), axis=0)
    expected += np.outer(known["sum"], [1, 0, 1, 1])
    np.testing.assert_allclose(found[40:][figures], expected, 1e-9)
    for rows in (found[:20], found[20:40]):
        assert rows["estimate"].to_numpy() @ table["units"] == pytest.approx(total)
    assert found["estimate"][40:].sum() == pytest.approx(total)


def test_areas_ratios_add_up_by_their_estimated_denominators(office):
    listed = "  - {ratio: [wages, staff], by: town}\n"
    more = "  - {total: staff, by: town}\n  - {total: wages}\n"
    office.edit(SURVEY[SURVEY.index("small_areas") :], f"{listed}{more}small_areas:\n{listed}")
    assert office.run() == "done"
    found, direct = (
        modelled(office).set_index("domain")["estimate"],
        computed(office, "variance", "estimates"),
    )
    staff = direct.query("statistic == 'total' and by == 'town'").set_index("domain")["estimate"]
    assert (found * staff).sum() == pytest.approx(direct["estimate"].iloc[-1])


def test_a_take_all_giant_moves_no_other_area_and_bounds_hold(new):
    # Expected: the same survey with the giant at an ordinary size, and the giant's own arithmetic.
    new.edit(SURVEY[SURVEY.index("estimates:") :], "estimates:\n  - {mean: wages, by: town}\n")
    model = "{mean: wages, by: town, covariates: [staff], bounds: [60, 1e9]}"
    new.survey.write_text(f"{new.survey.read_text()}small_areas:\n  - {model}\n")
    frame, found = new.population, []
    for staff, wages in [(1000, 100.0), (50_000, 1e6)]:
        frame.loc[3, ["staff", "wages"]] = staff, wages
        frame.to_csv(new.folder / "frame.csv", index=False)
        shutil.rmtree(new.period.parent, ignore_errors=True)
        assert new.run() == "done"
        found.append(modelled(new)[["estimate", "se", "ci_low"]])
    plain, giant = found
    np.testing.assert_allclose(giant.drop(1), plain.drop(1), 1e-7)
    assert giant["estimate"][1] - plain["estimate"][1] == pytest.approx((1e6 - 100) / 30)
    assert giant["se"][1] == pytest.approx(plain["se"][1])
    assert giant["ci_low"].min() == 60


def test_no_model_based_figure_reaches_the_estimates_or_a_release(office):
    def released(label):
        office.command("release", office.survey, "--label", label)
        return sorted(office.period.glob(f"releases/{label}/*.csv"))

    estimates, files = office.estimates(), released("with")
    assert files
    assert office.command("verify", office.survey).status == 0
    office.survey.write_text(SURVEY[: SURVEY.index("small_areas")])
    assert office.run() == "done" and not (office.period / "results" / "small_areas.csv").exists()
    pd.testing.assert_frame_equal(office.estimates(), estimates)
    assert [one.read_bytes() for one in released("plain")] == [one.read_bytes() for one in files]


def test_only_what_changed_is_computed_again(office):
    (office.folder / "pairs.csv").rename(office.folder / "moved.csv")
    office.edit("pairs.csv", "moved.csv")
    assert office.run() == "done" and office.computed == []
    office.edit("00,01\n", "00,01\n02,09\n", "moved.csv")
    assert office.status()["state"] == "stale"
    assert office.run() == "done" and office.computed == ["areas", "small_areas", "output"]
    assert "moved.csv" in office.command("diff", office.survey).stdout


@pytest.mark.parametrize(
    ("name", "old", "new_text", "message"),
    [
        ("pairs.csv", "00,01", "00,1", "the neighbours: they name 1 area not in the list"),
        ("survey.yaml", "pairs.csv", "gone.csv", "gone.csv"),
        ("survey.yaml", ", neighbours: pairs.csv", "", "needs a file of neighbours"),
        ("survey.yaml", "[staff, kind]}", "[staff], chains: 2}", "bayes-smoothed takes no chains"),
        ("survey.yaml", "[staff, kind]}", "[staff], bounds: [9, 0]}", "the least value, then"),
        ("survey.yaml", "[staff, kind]}", "[stuff]}", 'Did you mean "staff"'),
        (
            "survey.yaml",
            "kind]}\n  - {total: wages,",
            "kind]}\n  - {total: wages, covariates: town,",
            "needs at least",
        ),
        ("survey.yaml", "  - {mean: wages, by: town}\n", "", "not among the survey's"),
        ("survey.yaml", "strata: [band]", "strata: [kind]", "Model the mean"),
        ("frame.csv", "00000,00,", "00000,,", "no value in 1 row"),
    ],
)
def test_what_cannot_work_is_refused_before_any_draw(new, name, old, new_text, message):
    new.edit(old, new_text, name)
    checked = new.command("check", new.survey)
    assert checked.status == 2
    for said in (new.refusal(), checked.stdout + checked.stderr):
        assert message in said
    assert new.facts() == []


def test_updates_from_the_register_reach_the_areas(office):
    (office.folder / "updates.csv").write_text("shop,town\n00005,new\n")
    office.edit("  - {mean: wages, by: town, covariates: [staff, kind], model", "#")
    office.edit("seed: 3", "seed: 3\nupdates: updates.csv")
    assert office.run() == "done" and "new" in modelled(office)["domain"].tolist()


def test_an_adopted_sample_cannot_stand_for_the_frames_areas(new):
    new.edit("frame: {path: frame.csv, id: shop}", "frame: {id: shop}")
    new.edit(
        "  n: 260\n  certain: {by: staff, above: 900}", "  drawn: {path: frame.csv, weight: staff}"
    )
    assert "the sample is not one" in new.refusal()


def test_unconverged_chains_that_are_allowed_give_no_estimates(office, monkeypatch):
    monkeypatch.setattr("twophase.models.areas.bayes.LEAST_ESS", 10**6)
    office.edit("-spatial, neighbours: pairs.csv", ", sweeps: 1500, allow_unconverged: true")
    assert office.run() == "done" and "left blank" in office.last.stderr
    assert modelled(office)[["estimate", "se", "ci_low", "ci_high"]][1:20].isna().all(axis=None)
    assert modelled(office)["notes"][1:20].str.contains("did not converge").all()
    assert "Not converged" in (office.period / "results" / "report.html").read_text()


def test_the_contract_catches_a_figure_that_lost_its_mark(office, monkeypatch):
    def unmarked(*tables, **options):
        result = with_take_all_apart(*tables, **options)
        result.estimates["basis"] = "fully counted"
        return result

    monkeypatch.setattr(small_areas, "with_take_all_apart", unmarked)
    office.edit("  - {mean: wages, by: town, covariates: [staff, kind], model", "#")
    with pytest.raises(BrokenContract, match="marked as model-based"):
        walk(office.survey, None, None)


def test_a_rehearsal_says_that_it_leaves_the_models_out(published):
    with pytest.warns(tp.Notice, match="not the small-area models"):
        tp.rehearse(published.survey, published.population, 2)


def test_the_report_marks_and_plots_the_models(published):
    address = (published.period / "results" / "report.html").as_uri()
    with chromium() as browser, visit(browser, address) as seen:
        section = seen.page.locator("#small_areas")
        assert section.locator("h3 .badge").all_inner_texts() == ["model-based"] * 3
        assert section.locator("svg").count() == 3
        assert not (seen.errors or seen.overflow() or seen.clipped_labels())
