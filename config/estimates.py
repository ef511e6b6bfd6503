"""The survey file's keys for what is published, and for how its standard errors are found."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from twophase.config.base import Count, Many, Name, Names, Settings, Share, mistake
from twophase.errors import InputError

Inside = Annotated[Share, Field(gt=0, lt=1)]

# Each statistic, and the keys that it takes beside those of `_OF_ALL`.
_KEYS = {
    "total": ("by", "design_effect"),
    "mean": ("by", "design_effect"),
    "ratio": ("by", "design_effect"),
    "proportion": ("by", "design_effect"),
    "quantile": ("by", "p"),
    "difference": ("by", "reference", "statistic"),
    "regression": ("by", "covariates", "model"),
    "crosstab": (),
    "function": ("by",),
    "robust_total": ("by",),
    "covariance": ("by",),
}
_OF_ALL = ("weights", "drop_missing", "per")


class Covariance(Settings):
    total: Names = ()
    mean: Names = ()
    ratio: Many[Names] = ()

    @model_validator(mode="after")
    def _has_estimates(self) -> Self:
        if any(len(pair) != 2 for pair in self.ratio):
            raise mistake("it is a list of pairs of columns, as in [[y, x]].", "ratio")
        if not (self.total or self.mean or self.ratio):
            raise mistake("give total, mean or ratio.")
        if any(len(set(one)) < len(one) for one in (self.total, self.mean, self.ratio)):
            raise mistake("name each estimate once.")
        return self


class Estimate(Settings):
    total: Name | None = None
    mean: Name | None = None
    ratio: Names | None = None
    proportion: Name | None = None
    quantile: Name | None = None
    difference: Names | None = None
    regression: Name | None = None
    crosstab: Names | None = None
    function: Name | None = None
    robust_total: Name | None = None
    covariance: Covariance | None = None
    by: Names = ()
    design_effect: bool = False
    p: Annotated[Many[Inside], Field(min_length=1)] = (0.5,)
    reference: Name | None = None
    statistic: Literal["total", "mean", "ratio"] = "mean"
    covariates: Names = ()
    model: Literal["linear", "logistic"] = "linear"
    weights: Literal["phase_one", "final"] = "final"
    drop_missing: bool = False
    per: Literal["household", "member"] | None = None

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        kind = self.kind
        for key in sorted(self.model_fields_set - {kind, *_OF_ALL, *_KEYS[kind]}):
            raise mistake(f"a {kind.replace('_', ' ')} takes no {key}.", key)
        is_ratio = "ratio" in (kind, self.statistic)
        if is_ratio and len(self.variables) != 2:
            raise mistake("a ratio needs two columns, as in [y, x].", kind)
        if kind == "difference" and not is_ratio and len(self.variables) != 1:
            raise mistake("name one column, or two with statistic: ratio.", kind)
        if kind == "difference" and not self.by:
            raise mistake("a difference needs by, for the domains that it compares.", kind)
        if kind == "crosstab" and not len(self.variables) == len(set(self.variables)) == 2:
            raise mistake("a crosstab needs two different columns, as in [a, b].", kind)
        if kind == "regression" and len(set(self.variables)) < max(len(self.variables), 2):
            raise mistake("list under covariates the other columns that it is on, each once.", kind)
        if self.function:
            _in_formula(self.function)
        return self

    @property
    def kind(self) -> str:
        return self.one_of(*_KEYS)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that it reads, apart from its domains."""
        if self.function:
            return _in_formula(self.function)
        if of := self.covariance:
            return (*of.total, *of.mean, *(name for pair in of.ratio for name in pair))
        named = getattr(self, self.kind)
        return (named, *self.covariates) if isinstance(named, str) else named

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of its method of `Sample`."""
        return {key: getattr(self, key) for key in (*_KEYS[self.kind], "drop_missing")}


def _in_formula(text: str) -> tuple[str, ...]:
    from twophase.estimation.statistics.formula import (
        Formula,  # most survey files load without scipy
    )
    from twophase.estimation.steps.imputation import UNITS

    try:
        return tuple(name for name in Formula.of(text).names if name != UNITS)
    except InputError as error:
        raise mistake(str(error), "function") from None


class Replicates(Settings):
    method: Literal["bootstrap", "jackknife"] = "bootstrap"
    count: Annotated[Count, Field(ge=2, le=100_000)] | None = None
    seed: Annotated[int, Field(ge=0)] | None = None  # by default, from the survey's
    centre: Literal["estimate", "mean"] = "estimate"

    @classmethod
    def _expanded(cls, given: Any) -> Any:
        return {"method": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _count_fits(self) -> Self:
        if self.count is not None and self.method != "bootstrap":
            raise mistake("only a bootstrap takes a count.", "count")
        return self
