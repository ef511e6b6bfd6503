"""Refusing a file that served another period, and would pass for this one's."""

from twophase.errors import InputError
from twophase.runner.engine.run import Lookup, Run
from twophase.stages.adopting.adoption import Adoption
from twophase.stages.stage import Stage
from twophase.store.checkpoints import Checkpoint


def check_is_this_periods(run: Run, stage: Stage, lookup: Lookup) -> None:
    """The period that first read such a file keeps it, and so can still be revised."""
    reading = stage.reading
    if reading is None or not lookup.sources or reading.file.says_its_period:
        return
    is_edit = reading.role in ("decisions", "updates")
    is_adopted = isinstance(stage.settings, Adoption) and stage.settings.unread_status
    if not (is_edit or (is_adopted and (reading.kinds or not run.survey.has_frame))):
        return
    folders = sorted(run.period.out.glob(f"*/checkpoints/{stage.name}/*"))
    if any(folder.parents[2] == run.period.folder for folder in folders):
        return
    for folder in folders:
        stored = Checkpoint.at(folder)
        files = stored.manifest.basis.get("files", []) if stored else []
        # An adopted file may be replaced each period. Old rows may linger in a file of edits.
        if files and (is_edit or files == lookup.basis["files"]):
            column = ", or name a period_column" * (reading.role == "decisions")
            raise InputError(
                f"this file served {folder.parents[2].name}, and its values would be taken for "
                f"those of {run.survey.period}.",
                place=lookup.sources[0].label,
                remedy=f"Put {{period}} in its path{column}.",
            )
