"""The survey file's keys for input files, and for what is expected of them."""

from typing import Any, Literal

from pydantic import Field

from twophase.config.base import Count, Many, Name, Names, Settings


class File(Settings):
    """A table: its path alone, or its path with the settings that say how to read it."""

    path: Name
    sheet: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    query: str | None = None
    missing: dict[str, Many[str]] | Many[str] | None = None
    zero: dict[str, Many[str]] | Many[str] | None = None
    header_row: Count | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    labels: bool | None = None
    keep_case: bool | None = None
    total_rows: Literal["keep", "drop"] | None = None
    multiline: bool | None = None

    @classmethod
    def _expanded(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given

    @property
    def says_its_period(self) -> bool:
        return any("{period}" in (text or "") for text in (self.path, self.query, self.sheet))

    def reading(self) -> dict[str, Any]:
        """The settings of the table reader, apart from the path."""
        return self.model_dump(include=set(File.model_fields) - {"path"}, exclude_none=True)


class Long(Settings):
    item: Name
    value: Name


class Periodic(File):
    """A file that may hold the rows of several periods."""

    period_column: Name | None = None

    @property
    def says_its_period(self) -> bool:
        return bool(self.period_column) or super().says_its_period


class Returns(Periodic):
    """A file with a row for each unit or, if `long`, for each unit and item."""

    status_column: Name = "status"
    long: Long | None = None
    blank_is_zero: Names = ()


class Expectation(Settings):
    """One of Great Expectations' expectations, as its own suites write it."""

    type: Name
    kwargs: dict[str, Any] = Field(default_factory=dict)
    action: Literal["stop", "flag", "impute"] = "stop"
    variable: Name | None = None

    @property
    def subject(self) -> str | None:
        """The variable whose value is in doubt when the expectation is broken."""
        return self.variable or (self.columns[0] if len(self.columns) == 1 else None)

    @property
    def columns(self) -> list[str]:
        named = [self.kwargs.get(key) for key in ("column", "column_A", "column_B")]
        return [str(name) for name in [*named, *self.kwargs.get("column_list", [])] if name]


class Frame(File):
    id: Name
    name: Name = "main"
    expectations: Many[Expectation] = ()
