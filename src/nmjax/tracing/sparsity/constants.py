"""Indices and masks that a program computes from constants."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from nmjax.tracing.jaxprs import bind, untraced

# JAX could run these too, but would compile each.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs},
    **{"max": np.maximum, "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "not": np.invert, "rem": np.fmod},
    "convert_element_type": lambda array: array,
}
_EXACT = 2**23  # Integers below it are exact in float32.


def fold(equation: Any, values: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """An operation's results, or `None` where the compiled program could round them otherwise."""
    name, types = equation.primitive.name, [variable.aval for variable in equation.outvars]
    if equation.effects or any(jax.dtypes.issubdtype(t.dtype, jax.dtypes.extended) for t in types):
        return None
    whole = all(kind.dtype.kind in "biu" for kind in types)
    if name == "iota":
        grid = np.indices(types[0].shape, sparse=True)[equation.params["dimension"]]
        return [np.broadcast_to(grid.astype(types[0].dtype), types[0].shape)]
    if name in _IN_NUMPY:
        with np.errstate(all="ignore"):
            result = np.asarray(_IN_NUMPY[name](*values))
            exact = name == "convert_element_type" and result.dtype.kind != "c"
            if exact or whole or all(map(_is_whole, [*values, result])):
                return [np.broadcast_to(result.astype(types[0].dtype), types[0].shape)]
        return None
    if not whole:
        return None
    with untraced():
        return [*map(np.asarray, bind(equation, values))]


def _is_whole(array: np.ndarray) -> bool:
    return array.dtype.kind != "c" and bool(np.all((array % 1 == 0) & (np.abs(array) < _EXACT)))
