"""A survey file that names two frames.

Each frame is a survey of its own, made of the shared keys and its own, and `survey.yaml@NAME` is its
address. So all that is true of one frame's draws, fieldwork and store is true of each of two.
"""

import copy
from pathlib import Path

from twophase.config.base import Location
from twophase.config.periods import SAFE_NAME
from twophase.config.yaml_text import Document
from twophase.errors import InputError, suggest

MARK = "@"
NO_RELEASE = (
    "a survey of two frames has no release: a unit drawn from both would count twice in the rules "
    "of disclosure, and one frame's own table holds only its domains' counts."
)
INSTEAD_OF_RELEASE = "Publish from results/estimates.csv, after disclosure control of your own."
_EITHER = ("codes", "derive", "statuses", "rehearsal", "hold_field_lists")
OWN_KEYS: tuple[str, ...] = ("frame", "phase_one", "phase_two", "weighting", "imputation", *_EITHER)
_SHARED: tuple[str, ...] = ("survey", "period", "seed", "frames", "overlap", "estimates", "df")
_SHARED += ("confidence", "replicates", "variance", "time_zone", "alerts", *_EITHER)


def file_and_frame(address: str | Path) -> tuple[Path, str | None]:
    path = Path(address)
    name, mark, frame = path.name.rpartition(MARK)
    if mark and name and not path.exists() and (path.parent / name).is_file():
        return path.parent / name, frame
    return path, None


def frame_names(document: Document) -> list[str]:
    """Empty for a survey of one frame."""

    def refused(where: Location, cause: str, remedy: str) -> InputError:
        return InputError(cause, place=document.place(where), remedy=remedy)

    content = document.content
    if (frames := content.get("frames")) is None:
        if content.get("overlap") is not None:
            raise refused(("overlap",), "an overlap needs two frames.", "Name them under frames.")
        return []
    if not (
        isinstance(frames, dict)
        and len({name.lower() for name in frames}) == len(frames) == 2
        and all(isinstance(one, dict) and SAFE_NAME.fullmatch(n) for n, one in frames.items())
    ):
        remedy = "Give each a name of letters and digits, and under it its frame and phase_one."
        raise refused(("frames",), "frames takes exactly two frames.", remedy)
    if "release" in content:
        raise refused(("release",), NO_RELEASE, f"Leave it out. {INSTEAD_OF_RELEASE}")
    for key in (key for key in content if key not in _SHARED):
        remedy = "Put it under each frame." if key in OWN_KEYS else suggest(key, _SHARED)
        raise refused((key,), f'with two frames, "{key}" is not a key here.', remedy)
    for name, own in frames.items():
        for key in (key for key in own if key not in OWN_KEYS):
            remedy = "Put it at the top level." if key in _SHARED else suggest(key, OWN_KEYS)
            raise refused(("frames", name, key), f'"{key}" is not a key of one frame.', remedy)
    if content.get("overlap") is None:
        remedy = "Add overlap, with the column on_both that marks the units that both have."
        raise refused(("frames",), "two frames need a rule for their overlap.", remedy)
    return list(frames)


def of_frame(document: Document, name: str | None) -> Document:
    """The survey of one frame, with each key still on its line."""
    names = frame_names(document)
    if name is None and not names:
        return document
    if name not in names:
        each = " or ".join(f"{document.label}{MARK}{one}" for one in names)
        cause = "this works on one frame at a time" if name is None else f'no frame is "{name}"'
        remedy = f"Name one, as {each}." if names else f"Leave out {MARK}{name}."
        raise InputError(f"{cause}.", place=document.label, remedy=remedy)
    content = copy.deepcopy(document.content)
    own = content.pop("frames")[name]
    content |= own
    if isinstance(content.get("survey"), str):
        content["survey"] += f"-{name}"
    content["frame"] = content.get("frame") or {}  # an adopted sample may stand in for it
    if isinstance(content["frame"], dict):
        # The name is hashed into the random numbers, which makes the two samples independent.
        if (stated := content["frame"].get("name") or name) != name:
            place = document.place(("frames", name, "frame", "name"))
            raise InputError(
                f'it is both "{name}" and "{stated}".', place=place, remedy="Keep one."
            )
        content["frame"]["name"] = name
    lines = {at: line for at, line in document.lines.items() if at[0] not in ("frames", *own)}
    lines |= {at[2:]: line for at, line in document.lines.items() if at[:2] == ("frames", name)}
    return Document(document.label, content, lines, tuple(names))
