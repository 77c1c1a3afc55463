"""The operations of an expression, and their numbers in D. Gay's "Writing .nl Files" (2005)."""

from collections.abc import Callable
from typing import Any

INTEGER_POWERS = -2, -1, 2, 3, 4
"""These are multiplied out, so that a square shows its constant second derivative."""

_UNARY = {
    **{13: "floor", 14: "ceil", 15: "abs", 34: "logical_not", 37: "tanh", 38: "tan", 39: "sqrt"},
    **{40: "sinh", 41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos"},
    **{47: "arctanh", 49: "arctan", 50: "arcsinh", 51: "arcsin", 52: "arccosh", 53: "arccos"},
}
_BINARY = {
    **{0: "add", 1: "subtract", 2: "multiply", 3: "divide", 4: "fmod", 5: "power", 6: "excess"},
    **{20: "logical_or", 21: "logical_and", 22: "less", 23: "less_equal", 24: "equal"},
    **{28: "greater_equal", 29: "greater", 30: "not_equal", 48: "arctan2", 55: "quotient"},
    **{57: "round_to", 58: "truncate_to", 73: "iff"},
}
_LISTS = {11: "minimum", 12: "maximum", 54: "add", 59: "add", 70: "logical_and", 71: "logical_or"}

OPCODES: dict[int, tuple[str, int | None]] = {
    **{code: (name, 1) for code, name in _UNARY.items()},
    **{code: (name, 2) for code, name in _BINARY.items()},
    **{code: (name, None) for code, name in _LISTS.items()},
    **{16: ("negative", 1), 35: ("if", 3), 72: ("if", 3)},
}
"""Each one's name, and its number of operands. `None` means that the next line gives it."""

PIECEWISE_LINEAR = 64


def _round_to(xp: Any, value: Any, places: Any) -> Any:
    return xp.round(value * 10.0**places) / 10.0**places


def _truncate_to(xp: Any, value: Any, places: Any) -> Any:
    return xp.trunc(value * 10.0**places) / 10.0**places


_NOT_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "excess": lambda xp, a, b: xp.maximum(a - b, 0),
    "identity": lambda xp, a: a,
    "if": lambda xp, condition, a, b: xp.where(condition != 0, a, b),
    "iff": lambda xp, a, b: (a != 0) == (b != 0),
    "quotient": lambda xp, a, b: xp.trunc(a / b),
    "round_to": _round_to,
    "truncate_to": _truncate_to,
    **{f"power {n}": lambda xp, a, n=n: a**n for n in INTEGER_POWERS},
}


def compute(xp: Any, name: str, *operands: Any) -> Any:
    """An operation, entry by entry. `xp` is `numpy` or `jax.numpy`."""
    if name in _NOT_IN_NUMPY:
        return _NOT_IN_NUMPY[name](xp, *operands)
    return getattr(xp, name)(*operands)
