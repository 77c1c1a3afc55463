"""What a nonmonotone rule is."""

import abc
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar


class Progress(NamedTuple):
    """What a rule is told about the step just accepted. Most rules read only `decrease`."""

    decrease: Scalar | float
    """The old value minus the new one: negative for a step uphill."""
    step_size: Scalar | float = 1.0
    """The accepted fraction of the first trial step."""
    gradient_norm: Scalar | float = 1.0
    """The maximum norm of the (projected) gradient at the new point."""
    lipschitz: Scalar | float = 1.0
    """The change of the gradient over the change of the point, in norm."""


class Rule(eqx.Module):
    """A nonmonotone rule: a step is accepted if `decrease + slack >= required`.

    The slack comes from a memory of past decreases, never from subtracting two objective values.
    Subclass it with these three methods to make your own.
    """

    @abc.abstractmethod
    def init(self, value: Scalar) -> PyTree:
        """The memory before any step. `value` is the first objective value; keep its dtype."""

    @abc.abstractmethod
    def slack(self, memory: PyTree) -> Scalar:
        """How much the next step may increase the objective: zero or more."""

    @abc.abstractmethod
    def update(self, memory: PyTree, progress: Progress) -> PyTree:
        """The memory after an accepted step."""


def check_rule(rule: Any) -> None:
    if not isinstance(rule, Rule):
        raise TypeError(f"`rule` must be a rule such as nm.rules.MaxOfRecent(10), not {rule!r}.")


def check_window(window: Any) -> None:
    if not isinstance(window, numbers.Integral) or int(window) < 0:
        raise ValueError(
            f"`window` counts past iterates, so it must be an integer from 0 up, not {window!r}."
        )


def no_sums(window: int, value: Scalar) -> Array:
    """Sums of the last 1, ..., `window` decreases: each past value minus the current one."""
    return jnp.zeros(window, jnp.result_type(value, float))


def push(sums: Array, decrease: Scalar | float) -> Array:
    """The sums after one more decrease."""
    return (jnp.concatenate([jnp.zeros(1, sums.dtype), sums])[:-1] + decrease).astype(sums.dtype)


def excess_of(sums: Array) -> Scalar:
    """The largest recent value minus the current one."""
    return jnp.max(sums, initial=0)


def check_fraction(name: str, value: Any) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
        raise ValueError(f"`{name}` must be a number from 0 to 1, not {value!r}.")


def no_slack(value: Scalar) -> Scalar:
    """Zero, in the float type of the objective."""
    return jnp.zeros((), jnp.result_type(value, float))
