"""Dates in their usual spellings, and the periods that Stata stores as numbers."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

_FORMS = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y")}
_PLAIN_FORMS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y")
_MIDNIGHT = r"[T ]0?0:00(:00)?Z?$|(?<=\d)(st|nd|rd|th)"
_SERIAL = r"[1-7]\d{4}"  # a spreadsheet's, from 1927 to 2119
# How many a year has, and how a survey file writes one.
_PERIODS = {"w": (52, "W{:02}"), "m": (12, "{:02}"), "q": (4, "Q{}"), "h": (2, "H{}")}


@dataclass
class Dates:
    """A column's cells as days, for as long as each is a date in one order or the other."""

    days: dict[str, str | None] = field(default_factory=dict)  # None if only in the other order
    has_others: bool = False

    def learn(self, cells: Iterable[str], order: str) -> None:
        for cell in () if self.has_others else cells:
            if cell not in self.days:
                self.days[cell] = iso_date(cell, order)
                if not (self.days[cell] or any(iso_date(cell, other) for other in _FORMS)):
                    self.days, self.has_others = {}, True
                    return

    @property
    def are_found(self) -> bool:
        """Digits alone may be codes, unless other cells are plainly dates."""
        return not all(map(str.isdigit, self.days))


def iso_date(cell: str, order: str) -> str | None:
    """The day that a cell names, as 2030-01-31. `order` settles 01/02/2030."""
    if re.fullmatch(_SERIAL, cell):
        return str(date(1899, 12, 30) + timedelta(int(cell)))
    cell = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(_MIDNIGHT, "", cell))
    parts = " ".join(re.findall(r"\d+|[^\d\s.,/-]+", cell))
    for form in (*_FORMS[order], *_PLAIN_FORMS):
        with suppress(ValueError):
            return str(datetime.strptime(parts, form).date())
    return None


def stata_period(count: float, unit: str) -> str:
    """Stata counts weeks, months, quarters and half-years from the start of 1960."""
    per_year, form = _PERIODS[unit]
    years, within = divmod(int(count // 1), per_year)
    return f"{1960 + years}-{form.format(within + 1)}"
