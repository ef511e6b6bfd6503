"""What a rerun computes, and what it may never change."""

import shutil

import pandas as pd
import pytest

FIELD = ("field", "ledger")


def test_a_second_run_computes_nothing(office_at):
    for moment, state in {"phase two issued": "waiting", "published": "done"}.items():
        office = office_at(moment)
        before = office.files(".")
        assert (office.status()["state"], office.run(), office.computed) == (state, state, [])
        assert office.files(".") == before


def test_an_edited_phase_two_return_recomputes_only_what_follows(office_at):
    office = office_at("published")
    before, estimate = office.files(*FIELD, "vintages"), office.estimates().estimate[0]
    shop = office.weights().query("phase_two_follow_up == phase_two").index[0]
    wages = office.population.set_index("shop").wages[shop]
    office.answer("phase_two", shop, wages=wages + 100)
    assert office.status()["state"] == "stale"
    assert office.run() == "done"
    assert office.computed[0] == "phase_two_collection"
    assert set(office.computed[1:]) <= {
        "phase_two_follow_up_collection",
        "weighting",
        "variance",
        "output",
    }
    assert office.estimates().estimate[0] == pytest.approx(
        estimate + 100 * office.weights().weight[shop]
    )
    assert office.last.json()["vintage"] == 2
    assert before.items() <= office.files(*FIELD, "vintages").items()


def test_an_edited_phase_one_return_moves_no_unit_to_another_stratum(office_at):
    office = office_at("published")
    before, estimate = office.files(*FIELD), office.estimates().estimate[0]
    office.answer("phase_one", office.field("phase_two").shop[0], sales=900)
    assert office.run() == "done"
    assert office.computed == ["phase_one_collection", "weighting", "variance", "output"]
    assert office.files(*FIELD) == before
    assert office.estimates().estimate[0] != estimate


def test_shuffled_files_and_unused_columns_make_no_new_vintage(office_at):
    office = office_at("published")
    for name in ("frame.csv", office.returns("phase_one"), office.returns("phase_two")):
        office.rewrite(name, lambda table: table.sample(frac=1, random_state=0).assign(note="x"))
    assert (office.run(), office.last.json()["vintage"]) == ("done", 1)
    assert office.computed == ["frame", "phase_one_collection", "phase_two_collection"]


def test_a_shuffled_frame_in_small_batches_draws_the_same_sample(office_at, monkeypatch):
    monkeypatch.setattr("twophase.runner.readers.ingestion.BATCH_ROWS", 500)
    office, expected = office_at("new"), office_at("phase one issued")
    office.rewrite("frame.csv", lambda table: table.sample(frac=1, random_state=0))
    assert office.run() == "waiting"
    pd.testing.assert_frame_equal(office.field("phase_one"), expected.field("phase_one"))
    assert set(office.field("phase_one").stratum) == {"07", "7", "NA"}


@pytest.mark.parametrize(
    ("old", "new", "name", "draw"),
    [
        ("seed: 7", "seed: 8", "survey.yaml", "phase_one"),
        ("n: 300", "n: 301", "survey.yaml", "phase_one"),
        ("count: 2", "count: 3", "survey.yaml", "phase_two"),
        ("n: 16", "n: 20", "survey.yaml", "phase_two_follow_up"),
        ("\n00003,", "\n99999,", "frame.csv", "phase_one"),
        (",NA,", ",07,", "frame.csv", "phase_one"),
        (
            "phase_one.csv\n",
            "phase_one.csv\n  follow_up: {n: 9, returns: f.csv}\n",
            "survey.yaml",
            "phase_two",
        ),
    ],
)
def test_what_a_draw_pinned_cannot_change(office_at, old, new, name, draw):
    office = office_at("published")
    before = office.files(*FIELD, "vintages")
    office.edit(old, new, name)
    message = office.refusal()
    assert f"--redraw {draw}" in message and name in message
    assert office.status()["state"] == "failed"
    assert office.files(*FIELD, "vintages") == before


def test_an_auxiliary_on_the_frame_may_be_revised(office_at):
    office = office_at("published")
    office.rewrite(
        "frame.csv", lambda table: table.assign(staff=table.staff + (table.index % 7 == 0))
    )
    assert (office.run(), office.last.json()["vintage"]) == ("done", 2)


def test_a_follow_up_not_yet_drawn_can_still_be_resized(office_at):
    office = office_at("phase two issued")
    office.edit("n: 16", "n: 21")
    office.hand_in("phase_two", refusing=0.3)
    assert office.run() == "waiting"
    assert len(office.field("phase_two_follow_up")) == 21


def test_a_redraw_supersedes_the_draw_and_what_followed_and_keeps_them(office_at):
    office = office_at("follow-up issued")
    facts, first, old = office.files("ledger"), office.field("phase_one"), office.field("phase_two")
    assert office.run("--redraw", "phase_two") == "waiting"
    new = office.field("phase_two")
    assert len(new) == len(old) and set(new.shop) != set(old.shop)
    pd.testing.assert_frame_equal(office.field("phase_one"), first)
    assert not (office.period / "field" / "phase_two_follow_up.csv").exists()
    pd.testing.assert_frame_equal(office.field("superseded/phase_two.1"), old)
    assert facts.items() <= office.files("ledger").items()
    assert (office.run(), office.computed) == ("waiting", [])


def test_a_redraw_cannot_smuggle_in_a_change_to_an_earlier_draw(office_at):
    office = office_at("phase two issued")
    facts = office.facts()
    office.edit("seed: 7", "seed: 8")
    assert "--redraw phase_one" in office.refusal("--redraw", "phase_two")
    office.edit("seed: 8", "seed: 7")
    office.edit("\n00003,", "\n99999,", "frame.csv")
    assert "--redraw phase_one" in office.refusal("--redraw", "phase_two")
    assert office.facts() == facts


def test_lost_or_damaged_checkpoints_are_computed_again(office_at):
    office = office_at("published")
    before = office.files(*FIELD, "vintages")
    shutil.rmtree(office.period / "checkpoints" / "frame")
    (office.period / "progress.json").unlink()
    next(office.period.glob("checkpoints/variance/*/estimates.parquet")).write_bytes(b"PAR1")
    assert (office.run(), office.computed) == ("done", ["frame", "variance"])
    assert office.files(*FIELD, "vintages") == before


@pytest.mark.parametrize(
    "lost", [["ledger"], ["ledger", "progress.json"], ["ledger/0003-draw-phase_two"]]
)
def test_a_lost_ledger_is_never_drawn_afresh(office_at, lost):
    office = office_at("phase two issued")
    for name in lost:
        path = office.period / name
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert "Restore the ledger" in office.refusal()


def test_an_edited_or_deleted_field_list_is_restored(office_at):
    office = office_at("phase two issued")
    before = office.files("field")
    (office.period / "field" / "phase_one.csv").unlink()
    (office.period / "field" / "phase_two.csv").write_text("my notes")
    assert office.run() == "waiting"
    assert before.items() <= office.files("field").items()
    assert (office.period / "field" / "edited" / "phase_two.1.csv").read_text() == "my notes"


@pytest.mark.parametrize("edited", [False, True])
def test_results_is_a_plain_copy_and_nobody_s_work_in_it_is_lost(office_at, edited):
    office = office_at("published")
    results, first = office.period / "results", office.files("vintages")
    if edited:
        (results / "estimates.csv").write_text("my notes")
    office.answer("phase_two", office.weights().index[0], wages=500)
    assert office.run() == "done"
    second = {path.name: path.read_bytes() for path in office.period.glob("vintages/0002/*")}
    assert {path.name: content for path, content in office.files("results").items()} == second
    assert not results.is_symlink() and first.items() <= office.files("vintages").items()
    kept = [one.read_text() for one in office.period.glob("results-before-*/estimates.csv")]
    assert kept == ["my notes"] * edited


def test_an_output_folder_belongs_to_one_survey_and_one_writer(office_at):
    from twophase.runner.engine.run import Run

    office = office_at("phase one issued")
    office.hand_in("phase_one")
    with Run.of(office.survey, None, None).writing():
        assert "another run" in office.refusal()
    office.edit("survey: shops", "survey: farms")
    assert "--out" in office.refusal()


def test_field_columns_choose_what_the_list_shows(office_at):
    office = office_at("phase two issued")
    office.edit("  n: 120\n", "  n: 120\n  field_columns: [staff, sales]\n")
    assert office.run() == "waiting"
    listed = office.field("phase_two")
    pd.testing.assert_frame_equal(
        listed,
        listed[["shop"]].merge(office.population)[["shop", "staff", "sales"]],
        check_dtype=False,
    )
