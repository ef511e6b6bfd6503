"""What the dashboard knows of surveys. Nothing here holds a unit's id or values."""

import datetime
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd


@dataclass(frozen=True)
class StageView:
    name: str
    state: str
    rules: list[str] = field(default_factory=list)  # those that held when it last ran
    failure: str = ""  # what its latest attempt recorded


@dataclass(frozen=True, eq=False)
class VintageView:
    number: int
    created: datetime.datetime
    estimates: pd.DataFrame
    wanted: int  # the targets that set a CV
    missed: int
    stages: list[StageView]
    report: Path
    report_digest: str


@dataclass(frozen=True, eq=False)
class CollectionView:
    """The latest draw's fieldwork, as a run last read it."""

    draw: str
    is_open: bool
    read: datetime.datetime
    closes: datetime.date | None
    days_left: int | None  # 0 on the closing day, and negative after it
    min_response: float
    to_come: list[str]  # the draws after it
    whole: pd.DataFrame  # as `strata`, in one row
    strata: pd.DataFrame
    r_indicator: float
    targets: pd.DataFrame


@dataclass(frozen=True, eq=False)
class PeriodView:
    name: str
    state: str  # a run's own, with "published" for done
    message: str = ""
    command: str = ""  # the one that moves it on
    stage: str = ""  # where it stands
    changed: str = ""  # of a published period: what has moved on since
    stages: list[StageView] = field(default_factory=list)
    held: pd.DataFrame | None = None  # the strata of a list that waits for approval
    collection: CollectionView | None = None
    vintages: list[VintageView] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # parts that could not be read
    frames: list[str] = field(default_factory=list)  # of a combination: those that it waits for


@dataclass(frozen=True)
class SurveyView:
    name: str
    file: Path
    periods: tuple[PeriodView, ...] = ()  # earliest first
    problem: str = ""
    frames: tuple["SurveyView", ...] = ()  # of a survey of two, which itself has their combination
    whole: str = ""  # of one of those frames: the survey that it belongs to
