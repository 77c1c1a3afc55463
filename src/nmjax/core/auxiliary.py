"""Functions that return auxiliary data beside their value."""

from collections.abc import Callable
from typing import Any


def without_aux(returned: Any, has_aux: bool, name: str) -> Any:
    """The value, from what a function that stands for a scalar returned."""
    if has_aux:
        return as_pair(returned, name)[0]
    if _is_pair(returned):
        raise TypeError(
            f"{name} must return a scalar, but it returned a {type(returned).__name__}. If that is "
            "the value and auxiliary data, pass `has_aux=True`."
        )
    return returned


def as_pair(returned: Any, name: str) -> tuple[Any, Any]:
    if not _is_pair(returned):
        raise TypeError(
            f"With `has_aux=True`, {name[0].lower() + name[1:]} must return a pair: the value, "
            "and the auxiliary data."
        )
    return returned


def value_only(fn: Callable[..., Any], has_aux: bool) -> Callable[..., Any]:
    """An objective without its auxiliary data."""
    return lambda x, args: without_aux(fn(x, args), has_aux, "The objective")


def _is_pair(returned: Any) -> bool:
    return isinstance(returned, tuple | list) and len(returned) == 2
