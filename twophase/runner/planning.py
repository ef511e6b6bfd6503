"""Planning a survey from its frame, the facts in its store and its returns so far. It only reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from twophase.config.phases import KEPT
from twophase.errors import InputError, collect_notices, located, notify
from twophase.files.reading import Kind, read_batches
from twophase.runner.ingestion import BATCH_ROWS, lacking_columns
from twophase.runner.joining import joins_of
from twophase.runner.run import Lookup, Run
from twophase.runner.stage_files import place_of, read_file
from twophase.stages.fieldwork.collection import response_rate
from twophase.stages.planning.plan import Plan
from twophase.stages.stage import STATUS, Inputs, Stage, Tables
from twophase.store.checkpoints import Checkpoint, Draft


@contextmanager
def planned(run: Run) -> Iterator[Plan]:
    """The plan can read the frame until the block ends."""
    run.start_over()
    run.check_pins()
    for name, draw in run.survey.draws.items():
        if run.survey.is_carried_on(name) and not run.period.ledger.find("draw", name):
            if draw.n == KEPT:
                remedy = "State a redesign in this period, with n or targets, to plan it."
                raise InputError(f"the panel keeps the adopted design of {name}.", remedy=remedy)
            notify(f"The panel keeps its design of {name}. This is what a redesign would draw.")
    with TemporaryDirectory(prefix="twophase-") as folder:
        stage = run.stages["frame"]
        lookup = run.look_up(stage)
        run.done["frame"] = lookup.stored or _frame(run, stage, lookup, Path(folder))
        yield Plan(run.survey, run.frame, _known(run))


def _frame(run: Run, stage: Stage, lookup: Lookup, folder: Path) -> Checkpoint:
    assert stage.reading is not None
    source, draft = run.source(stage.reading.file), Draft(folder, stage.name, {})
    for refusal in lacking_columns(run.survey_file, source):
        raise refusal
    kinds: dict[str, Kind] = {**stage.reading.kinds, stage.reading.id: "id"}
    joins = joins_of(run.survey_file, stage, lookup.earlier)
    for batch in map(joins.onto, read_batches(source, kinds, rows=BATCH_ROWS)):
        draft.add("units", stage.function(stage.settings, Inputs({}, file=batch))["units"])
    return draft.so_far


def _known(run: Run) -> dict[str, Tables]:
    tables: dict[str, Tables] = {}
    for stage in run.stages.values():
        if stage.draws and run.is_drawn(stage):
            run.done[stage.name] = run.issued(stage)
            tables[stage.name] = run.done[stage.name].tables()
        elif not set(stage.inputs) <= set(tables) or run.awaits_sample(stage):
            continue
        elif stage.kind in ("adoption", "updates", "decisions", "frame_totals", "frame_values"):
            tables[stage.name] = _computed(run, stage, tables)
        elif stage.kind == "collection":
            tables |= _returns(run, stage, tables)
    return tables


def _computed(run: Run, stage: Stage, tables: dict[str, Tables]) -> Tables:
    found = list(run.files(stage).values()) if stage.reading else []
    with located(place_of(run.survey_file, stage)), collect_notices():  # a run gives them
        file = read_file(run.survey_file, stage, found, run.frame, run.sampled)
        return stage.function(stage.settings, Inputs(tables, run.frame, file))


def _returns(run: Run, stage: Stage, tables: dict[str, Tables]) -> dict[str, Tables]:
    """Nothing, while they are too few to plan from."""
    made, name = _computed(run, stage, tables), str(stage.draw)
    statuses = {str(one): count for one, count in made["units"][STATUS].value_counts().items()}
    if statuses.get("pending") and not run.period.ledger.find("closing", name):
        rate = response_rate(statuses)
        if not rate or rate < run.survey.draws[name].min_response:
            return {}
        notify(
            f"{name} is still open, with a response of {rate:.0%}. Later draws are planned as if "
            "it closed now."
        )
    return {stage.name: made}
