"""A vintage of two frames, and what each frame brought to it."""

from dataclasses import dataclass
from typing import Any

from twophase.runner.engine.history import Vintage
from twophase.store.period import Period


@dataclass(frozen=True)
class FramePart(Vintage):
    """A frame's own vintages hold only counts, so a corrected value need not make a new one."""

    name: str

    @property
    def stages(self) -> dict[str, dict[str, Any]]:
        stages: dict[str, dict[str, Any]] = self.stored.manifest.details["frames"][self.name]
        return stages


def frames_of(vintage: Vintage) -> dict[str, FramePart]:
    """Empty for a survey of one frame."""
    out, period = vintage.period.out / "frames", vintage.period.folder.name
    return {
        name: FramePart(Period(out / name, None, period), vintage.number, vintage.stored, name)
        for name in vintage.stored.manifest.details.get("frames", ())
    }
