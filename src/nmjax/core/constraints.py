"""Checks on users' constraint functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from nmjax.core.problem import check_callable


def check_constraints(owner: Any, *names: str, signature: str = "(x, args)") -> None:
    for name in names:
        fn = getattr(owner, name)
        if isinstance(fn, list | tuple):
            raise TypeError(f"`{name}` is a list. Pass one function that returns all the values.")
        if fn is not None:
            check_callable(fn, f"`{name}`", signature)


def evaluate(fn: Callable[..., PyTree] | None, name: str, *arguments: PyTree) -> PyTree:
    """A constraint's values, or `None` for no constraint."""
    if fn is None:
        return None
    values = fn(*arguments)
    if values is None:
        raise TypeError(f"{name} returned None. It must return the constraint's values.")
    if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(values)):
        raise TypeError(
            f"{name} returned booleans. Return the difference of the two sides: for a <= b, a - b."
        )
    return values
