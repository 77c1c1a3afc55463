"""Functions that return auxiliary data beside their value."""

from typing import Any


def without_aux(returned: Any, has_aux: bool, name: str) -> Any:
    """The value, from what a function returned."""
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    if is_pair and not has_aux:
        raise TypeError(
            f"{name} must return a scalar, but it returned a {type(returned).__name__}. If that is "
            "the value and auxiliary data, pass `has_aux=True`."
        )
    if has_aux and not is_pair:
        raise TypeError(
            f"With `has_aux=True`, {name[0].lower() + name[1:]} must return a pair: the value, "
            "and the auxiliary data."
        )
    return returned[0] if has_aux else returned
