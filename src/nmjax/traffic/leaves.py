"""The numbers of a network or a demand: float64 arrays, or else traced values."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from nmjax.core.trees import is_traced
from nmjax.traffic.options import option


class EntryError(ValueError):
    """A link or a pair holds an unusable value. Readers turn `index` into a line number."""

    def __init__(self, cause: str, index: int) -> None:
        super().__init__(cause, index)
        self.cause, self.index = cause, index

    def __str__(self) -> str:
        return f"At index {self.index}, {self.cause}"


def refuse(
    unusable: np.ndarray, describe: Callable[[int], str], name: str, values: np.ndarray, cure: str
) -> None:
    """Raise `EntryError` for the first unusable entry, if there is one."""
    indices = np.flatnonzero(unusable)
    if indices.size:
        first = int(indices[0])
        others = f" ({indices.size - 1:,} more are like it)" if indices.size > 1 else ""
        raise EntryError(f"{describe(first)} has {name} {values[first]:g}{others}. {cure}", first)


def as_leaf(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    """A float64 copy of `value` with the given shape; a traced value stays traced."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        if not is_traced(value):
            raise ValueError(f"`{name}` must hold numbers: {error}") from None
        array = jax.numpy.asarray(value) * 1.0  # type: ignore[assignment]
    if array.shape not in (shape, ()):
        expected = f"one number or {shape[0]:,} of them" if shape else "one number"
        raise ValueError(f"`{name}` has shape {array.shape}, but it must be {expected}.")
    if isinstance(array, np.ndarray):
        return np.full(shape, array)
    return jax.numpy.broadcast_to(array, shape)


def with_leaves(module: Any, changes: Mapping[str, Any]) -> Any:
    """An unchecked copy of `module` with other values for some of its leaves."""
    leaves = [as_leaf(new, name, np.shape(getattr(module, name))) for name, new in changes.items()]
    return eqx.tree_at(lambda tree: [getattr(tree, name) for name in changes], module, leaves)


def check_factor(value: Any, name: str) -> None:
    """Raise `ValueError` unless a weight of toll or distance is usable, or traced."""
    value = as_leaf(value, name, ())
    if not is_traced(value) and not (np.isfinite(value) and value >= 0):
        raise ValueError(f"{option(name)} is {value}, but it must be finite and not negative.")
