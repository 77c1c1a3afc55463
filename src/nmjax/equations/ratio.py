"""Nonmonotone ratios of the actual to the predicted reduction."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.scale import safe_divisor
from nmjax.rules.base import Rule, no_sums, push

# For a rule that has no window of its own.
_WINDOW = 10


class Reductions(NamedTuple):
    """Sums of the last 1, ..., W reductions."""

    actual: Array
    predicted: Array


def no_reductions(rule: Rule, merit: Scalar) -> Reductions:
    sums = no_sums(max(getattr(rule, "window", _WINDOW), 1), merit)
    return Reductions(sums, sums)


def remember(past: Reductions, actual: Scalar, predicted: Scalar) -> Reductions:
    return Reductions(push(past.actual, actual), push(past.predicted, predicted))


def reduction_ratio(
    kind: str, actual: Scalar, predicted: Scalar, slack: Scalar, past: Reductions
) -> Scalar:
    """The larger of the monotone ratio and the relaxed one; `-inf` rejects a broken trial.

    Toint's ratio (Math. Program. 77, 1997) adds the reductions predicted since the largest recent
    value. A rule that grants a share of that excess as its slack is charged the same share of them.
    """
    if kind == "toint":
        reference = jnp.argmax(past.actual)
        excess = past.actual[reference]
        charge = slack * jnp.where(excess > 0, past.predicted[reference] / safe_divisor(excess), 1)
    else:
        charge = slack * (kind == "both")
    ratio = jnp.maximum(actual / predicted, (actual + slack) / (predicted + charge))
    return jnp.where(jnp.isfinite(actual) & (predicted > 0), ratio, -jnp.inf)
