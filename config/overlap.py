"""The survey file's keys for the overlap of two frames."""

from typing import Annotated, Literal

from pydantic import Field

from twophase.config.base import Name, Positive, Rate, Settings, Share
from twophase.config.phases import Number

Units = Annotated[Positive | Annotated[float, Field(ge=0, le=0)], Field(union_mode="left_to_right")]


class FramesPlan(Settings):
    """What `twophase plan` needs to split a budget between the frames."""

    budget: Positive
    cost: dict[str, Positive]  # by frame, for each unit issued
    screening_cost: Positive | None = None
    # By frame, then by domain or group.
    expected_response: dict[str, Rate | dict[str, Rate]] | None = None
    means: dict[str, Number] | None = None  # by group
    sd: Positive = 1


class Overlap(Settings):
    on_both: Name
    share: Share | Literal["screening", "bias-reducing"] | dict[str, Share] = 0.5
    counts: dict[str, Units | dict[str, Positive]] | None = None
    groups: Name | None = None
    unknown: Literal["refuse", "nonrespondent"] = "refuse"
    in_scope_only: bool = False
    accept_disagreement: bool = False
    plan: FramesPlan | None = None
