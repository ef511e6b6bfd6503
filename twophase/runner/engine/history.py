"""A period's stored vintages, opened without the user's files."""

from dataclasses import dataclass
from typing import Any

from twophase.errors import InputError
from twophase.runner.engine.stored import StoredTables
from twophase.store.checkpoints import Checkpoint
from twophase.store.period import Period


@dataclass(frozen=True)
class Vintage:
    """Results, and the checkpoints that they were computed from."""

    period: Period
    number: int
    stored: Checkpoint

    @classmethod
    def of(cls, period: Period, number: int | None = None) -> "Vintage":
        numbers, place = period.vintages.numbers, str(period.folder)
        if not numbers:
            raise InputError("nothing is published yet.", place=place, remedy="Run the survey.")
        number = numbers[-1] if number is None else number
        if number not in numbers:
            remedy = f"Choose from 1 to {numbers[-1]}."
            raise InputError(f"there is no vintage {number}.", place=place, remedy=remedy)
        stored = period.vintages.get(number)
        if stored is None:
            raise InputError(f"vintage {number} is damaged.", place=place, remedy="Restore it.")
        return cls(period, number, stored)

    @property
    def stages(self) -> dict[str, dict[str, Any]]:
        """For each stage: its `folder`, its tables' `digest`, its `basis` and its `sources`."""
        stages: dict[str, dict[str, Any]] = self.stored.manifest.details["stages"]
        return stages

    def checkpoint(self, stage: str) -> Checkpoint | None:
        """None if it is gone or damaged."""
        found = Checkpoint.at(self.period.folder / self.stages[stage]["folder"])
        return None if found is None or found.damaged() else found

    def tables(self, stages: list[str]) -> StoredTables | None:
        found = {name: one for name in stages if (one := self.checkpoint(name))}
        return StoredTables(found) if len(found) == len(stages) else None
