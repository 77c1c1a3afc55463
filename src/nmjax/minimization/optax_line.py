"""What the optax transforms share: the objective along the line of an update."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree, Scalar

from nmjax.core.auxiliary import without_aux
from nmjax.core.problem import as_scalar
from nmjax.core.trees import select
from nmjax.minimization.line_search import Step
from nmjax.rules.base import Rule


class SearchInfo(NamedTuple):
    """How the last search went."""

    num_linesearch_steps: Scalar
    """The trials that it made: one evaluation of `value_fn` each."""
    accepted: Scalar
    """Whether it found a step. If not, the update is zero."""
    slack: Scalar
    """The increase that the rule allowed."""

    @classmethod
    def _blank(cls, zero: Scalar) -> "SearchInfo":
        return cls(jnp.int32(0), jnp.bool_(False), zero)


class Line:
    """The points `params + size * sign * updates`, where the sign makes the line go downhill."""

    def __init__(
        self,
        updates: PyTree,
        params: PyTree,
        grad: PyTree,
        value_fn: Callable[..., Scalar],
        extra_args: dict[str, Any],
        has_aux: bool,
    ) -> None:
        if params is None:
            raise ValueError(
                "A line search needs `params`: call `update(updates, state, params, ...)`."
            )
        self.updates, self.params, self.dtype = updates, params, value_dtype(params)
        self._value_fn = functools.partial(value_fn, **_accepted_by(value_fn, extra_args))
        self._has_aux = has_aux
        slope = self._along_updates(grad)
        self.sign = jnp.where(slope > 0, -1, 1).astype(self.dtype)
        self.slope = jnp.where(jnp.isfinite(slope), self.sign * slope, 0)
        self.squared_norm = optax.tree.norm(updates, squared=True).astype(self.dtype)

    def fn(self, params: PyTree) -> Scalar:
        returned = self._value_fn(params)
        return as_scalar(without_aux(returned, self._has_aux, "`value_fn`"), "`value_fn`", None)

    def at(self, size: Scalar) -> PyTree:
        return optax.apply_updates(self.params, self._scaled(size))

    def slope_of(self, grad: PyTree) -> Scalar:
        return self.sign * self._along_updates(grad)

    def update(self, step: Step) -> PyTree:
        """The update that takes the step: zero after a failure, even along a NaN."""
        return jax.tree.map(lambda u: jnp.where(step.accepted, u, 0), self._scaled(step.size))

    def _scaled(self, size: Scalar) -> PyTree:
        return jax.tree.map(lambda u: (self.sign * size * u).astype(u.dtype), self.updates)

    def _along_updates(self, grad: PyTree) -> Scalar:
        products = jax.tree.map(
            lambda u, g: jnp.sum((u * g).real, dtype=self.dtype), self.updates, grad
        )
        return sum(jax.tree.leaves(products), jnp.zeros((), self.dtype))


def value_dtype(params: PyTree) -> Any:
    """The real type of `params`, and at least float32."""
    return jnp.finfo(jnp.result_type(*jax.tree.leaves(params), jnp.float32)).dtype


def recall(rule: Rule, leaves: list[Any], started: Scalar, value: Scalar) -> PyTree:
    """The rule's memory, which begins at the first value.

    States hold only its leaves, so that `optax.tree.get` finds none of its names.
    """
    fresh = rule.init(value)
    return select(started, jax.tree.unflatten(jax.tree.structure(fresh), leaves), fresh)


def _accepted_by(fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """In a chain, every transform is handed the extra arguments of all."""
    if not extra_args:
        return {}
    parameters = inspect.signature(fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in parameters}
