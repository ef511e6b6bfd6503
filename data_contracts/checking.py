"""Checking a table against a Great Expectations suite."""

import os
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

import pandas as pd
from ruamel.yaml import YAML

from twophase.errors import InputError, suggest

_ONE_AT_A_TIME = threading.Lock()  # threads that share a context get each other's results


@dataclass(frozen=True)
class Rule:
    type: str
    kwargs: Mapping[str, Any]
    words: str
    remedy: str | None = None  # None where only a fault of ours can break it


@dataclass(frozen=True)
class Check:
    """Rules, and the table that they must hold on."""

    rules: Sequence[Rule]
    table: pd.DataFrame
    parameters: Mapping[str, Any] = field(default_factory=dict)


class Violation(Exception):
    """Its text holds only the rule, since the rows hold units' values."""

    def __init__(self, rule: Rule, rows: pd.DataFrame) -> None:
        super().__init__(rule.words)
        self.rule, self.rows = rule, rows

    def __reduce__(self) -> tuple[Any, ...]:
        return Violation, (self.rule, self.rows)


@cache
def suite(name: str) -> list[Rule]:
    text = files("twophase.data_contracts").joinpath(f"{name}.yaml").read_text(encoding="utf-8")
    return [
        Rule(one["type"], one["kwargs"], one["meta"]["rule"], one["meta"].get("remedy"))
        for one in YAML(typ="safe").load(text)["expectations"]
    ]


@cache
def great_expectations() -> Any:
    """Imported late, since it takes seconds, and with its analytics off."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import great_expectations as gx
        from great_expectations.execution_engine import pandas_execution_engine

    # It would hash every table to name its batch, which costs more than the checks.
    pandas_execution_engine.HASH_THRESHOLD = 0
    return gx


def validate(check: Check) -> list[str]:
    """The words of the rules, all of which held; or a `Violation` of the first that did not."""
    with _ONE_AT_A_TIME, _keeping_context():
        return _validate(check)


def unworkable(rule: Rule) -> InputError:
    cause = f'the rule "{rule.words}" cannot be worked out on these values.'
    return InputError(cause, remedy="Check its kwargs and its columns.")


@contextmanager
def _keeping_context() -> Iterator[None]:
    """Great Expectations has one current context for the process, which may be the user's."""
    gx, theirs = great_expectations(), None
    projects = gx.data_context.data_context.context_factory.project_manager
    with suppress(gx.exceptions.DataContextRequiredError):
        theirs = projects.get_current_project()
    try:
        projects.set_project(_whole_table()[0])
        yield
    finally:
        projects.set_project(theirs)


@cache
def _whole_table() -> tuple[Any, Any]:
    """A context and its one batch definition, which cost more to make than most checks to run."""
    gx = great_expectations()
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = gx.data_context.types.base.ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("twophase").add_dataframe_asset("table")
    return context, asset.add_batch_definition_whole_dataframe("whole")


def _validate(check: Check) -> list[str]:
    gx, (_, definition) = great_expectations(), _whole_table()
    batch = definition.get_batch({"dataframe": check.table.reset_index(drop=True)})
    expectations = [expectation(rule, number) for number, rule in enumerate(check.rules)]
    parameters = dict(check.parameters)
    found = batch.validate(
        gx.ExpectationSuite("contract", expectations),
        expectation_parameters=parameters,
        result_format="BOOLEAN_ONLY",
    )
    failed = [one.expectation_config.meta["number"] for one in found.results if not one.success]
    if failed:
        rule = check.rules[min(failed)]
        result = batch.validate(
            expectation(rule), expectation_parameters=parameters, result_format="COMPLETE"
        )
        if rule.remedy and not result.result:  # it raised, and so judged nothing
            raise unworkable(rule)
        raise Violation(rule, check.table.iloc[result.result.get("unexpected_index_list") or []])
    return [rule.words for rule in check.rules]


def expectation(rule: Rule, number: int = 0) -> Any:
    registry = great_expectations().expectations.registry
    known = registry.list_registered_expectation_implementations()
    if rule.type not in known:
        raise InputError(
            f'there is no expectation "{rule.type}".', remedy=suggest(rule.type, known)
        )
    try:
        return registry.get_expectation_impl(rule.type)(
            **{**rule.kwargs, "meta": {"number": number}}
        )
    except (ValueError, TypeError) as error:
        raise InputError(
            f"the kwargs of {rule.type} are not valid: {' '.join(str(error).split())}.",
            remedy="See that expectation in Great Expectations' gallery.",
        ) from None
