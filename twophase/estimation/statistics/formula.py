"""A smooth function of totals, written as a formula. It is parsed and never run as Python."""

import ast
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from twophase.arrays import Floats
from twophase.errors import InputError
from twophase.estimation.expressions import Node, parse
from twophase.estimation.groups import Groups
from twophase.estimation.statistics.totals import ROUNDING, Evaluated, derivative_of, read
from twophase.estimation.steps.imputation import UNITS
from twophase.estimation.steps.step import State, Values

_FUNCTIONS = {"units": (0, 0), "log": (1, 1), "exp": (1, 1), "sqrt": (1, 1)}
REMEDY = "Use columns (quoted unless plain words), numbers, units(), + - * / **, log, exp and sqrt."

# Each gives its value, then its slope for each argument.
RULES: Mapping[object, Callable[..., tuple[Floats | float, ...]]] = {
    ast.Add: lambda a, b: (a + b, 1, 1),
    ast.Sub: lambda a, b: (a - b, 1, -1),
    ast.Mult: lambda a, b: (a * b, b, a),
    ast.Div: lambda a, b: (a / b, 1 / b, -a / b**2),
    ast.Pow: lambda a, b: (a**b, b * a ** (b - 1), a**b * np.log(a)),
    ast.USub: lambda a: (-a, -1),
    ast.UAdd: lambda a: (a, 1),
    "log": lambda a: (np.log(a), 1 / a),
    "exp": lambda a: (np.exp(a), np.exp(a)),
    "sqrt": lambda a: (np.sqrt(a), 0.5 / np.sqrt(a)),
}


@dataclass(frozen=True)
class Formula:
    """A tree, whose leaves are numbers and the names of totals."""

    rule: object
    arguments: "tuple[Formula, ...]" = ()

    @classmethod
    def of(cls, text: str) -> "Formula":
        with suppress(InputError):
            if isinstance(text, str) and (formula := _of_totals(parse(text, _FUNCTIONS))).names:
                return formula
        raise InputError(f'"{text}" cannot be read as a formula of totals.', remedy=REMEDY)

    @property
    def names(self) -> list[str]:
        if not self.arguments:
            return [self.rule] if isinstance(self.rule, str) else []
        return list(dict.fromkeys(name for one in self.arguments for name in one.names))

    @property
    def divisors(self) -> list[str]:
        """The totals that it divides by."""
        own = self.arguments[1].names if self.rule is ast.Div else []
        return own + [name for argument in self.arguments for name in argument.divisors]

    @property
    def keeps_sign(self) -> bool:
        """Whether it cannot be negative unless a total is."""
        if isinstance(self.rule, float):
            return self.rule >= 0
        if self.rule in (ast.Sub, ast.USub, "log") and self.arguments:
            return False
        return self.rule in ("exp", "sqrt") or all(one.keeps_sign for one in self.arguments)

    def __call__(self, totals: Mapping[str, Floats]) -> tuple[Floats, dict[str, Floats]]:
        """Its value, and its slope for each total."""
        if not self.arguments:
            if isinstance(self.rule, str):
                return totals[self.rule], {self.rule: np.ones(1)}
            return np.array([self.rule], np.float64), {}
        inner = [argument(totals) for argument in self.arguments]
        value, *rates = RULES[self.rule](*(value for value, _ in inner))
        slopes: dict[str, Floats] = {}
        for rate, (_, own) in zip(rates, inner, strict=True):
            for name, slope in own.items():
                slopes[name] = slopes.get(name, 0) + rate * slope
        return np.asarray(value), slopes


def _of_totals(node: Node) -> Formula:
    """Text in quotes names a column here, since a total is never a code."""
    if node.rule in RULES:
        return Formula(node.rule, tuple(map(_of_totals, node.arguments)))
    if node.arguments:
        raise InputError("it has no slope.")
    return Formula(UNITS if node.rule == "units" else node.value)


@dataclass(frozen=True)
class FunctionOfTotals:
    formula: Formula
    values: Mapping[str, Values]

    def __call__(self, state: State, domains: Groups) -> Evaluated:
        readings = {name: read(values, state) for name, values in self.values.items()}
        sizes = {name: domains.sum(abs(one.terms)) for name, one in readings.items()}
        totals = {name: domains.sum(one.terms) for name, one in readings.items()}
        for name, total in totals.items():
            total[abs(total) <= ROUNDING * sizes[name]] = 0
        with np.errstate(all="ignore"):
            estimates, slopes = self.formula(totals)
            smooth = np.isfinite(estimates + sum(slopes.values()))
        slopes = {name: np.where(smooth, slope, 0.0) for name, slope in slopes.items()}
        shares = [readings[name].shares(domains) for name in self.formula.divisors]
        return Evaluated(
            np.where(smooth, estimates, np.nan),
            derivative_of(domains, [(readings[name], slope) for name, slope in slopes.items()]),
            np.square(ROUNDING * sum(abs(slope) * sizes[name] for name, slope in slopes.items())),
            np.max(shares, axis=0) if shares else None,
        )
