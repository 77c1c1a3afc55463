"""Checks on the settings of solvers."""

import numbers
from collections.abc import Sequence
from typing import Any


def check_between(name: str, value: Any, low: float, high: float) -> None:
    if not (isinstance(value, numbers.Real) and low < float(value) < high):
        raise ValueError(f"`{name}` must lie strictly between {low} and {high}, not {value!r}.")


def check_count(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"`{name}` must be an integer from 1 up, not {value!r}.")


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` is {value!r}. Choose from {', '.join(map(repr, choices))}.")
