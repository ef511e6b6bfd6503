"""What every family of methods builds on."""

import copy
from typing import Any, Self, get_args

import numpy as np

from twophase.errors import InputError, suggest
from twophase.estimation.chain import Chain


class SampleBase:
    _chain: Chain

    def _with(self, chain: Chain) -> Self:
        sample = copy.copy(self)
        sample._chain = chain
        return sample


def check_choice(name: str, value: object, choices: object) -> None:
    if value not in get_args(choices):
        raise InputError(
            f'{name} cannot be "{value}".', remedy=suggest(str(value), get_args(choices))
        )


def is_whole(value: Any) -> bool:
    """8.0 is, as `numpy.ceil` gives it."""
    return isinstance(value, int | np.integer) or (
        isinstance(value, float | np.floating) and float(value).is_integer()
    )


def whole(name: str, value: Any, least: int) -> int:
    if not is_whole(value) or value < least:
        raise InputError(f"{name} must be a whole number, {least:,} or more.")
    return int(value)
