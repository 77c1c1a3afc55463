"""A line search on minibatches, which needs no learning rate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree, Scalar

from nmjax.core.checks import check_between
from nmjax.core.trees import select
from nmjax.minimization.line_search import Armijo, LineSearch, check_search
from nmjax.minimization.optax_line import Line, SearchInfo, recall, value_dtype
from nmjax.rules import RunningAverage
from nmjax.rules.base import Progress, Rule, check_rule


class PolyakLinesearchState(NamedTuple):
    """The state of `scale_by_polyak_linesearch`."""

    learning_rate: Scalar
    """The factor of the last update; negative if that pointed uphill."""
    info: SearchInfo
    """How the last search went."""
    last_loss: Scalar  # The last finite one; infinite before there is any.
    shrinks: Scalar
    memory: list[Any]


def scale_by_polyak_linesearch(
    rule: Rule = RunningAverage(1.0),
    *,
    search: LineSearch = Armijo(0.5, interpolate=False),
    polyak: float = 0.1,
    least_loss: float = 0.0,
    min_learning_rate: float = 1e-6,
    max_learning_rate: float = 10.0,
    has_aux: bool = False,
) -> optax.GradientTransformationExtraArgs:
    r"""Scale an update $u$ by a Polyak step, cut back until the same batch accepts it.

    With the batch's loss $f$ and gradient $g$, the first trial is
    $\eta = \delta^l (f - f^*) / (c_p |g^T u|)$, clipped to the two limits. It shrinks by $\delta$,
    $e$ times, until $f(w + \eta u) \le \max(C, f) - c\,\eta\,|g^T u|$, where $C$ is the mean of
    the batch losses so far. The next search starts from $l = \max(l + e - 1, 0)$.

    `update` takes the keywords of `scale_by_nonmonotone_linesearch`. A batch whose loss or
    gradient is not finite gives a zero update, and leaves no trace in $C$.

    Galli, Rauhut and Schmidt (2023), "Don't be so monotone: relaxing stochastic line search in
    over-parameterized models", NeurIPS 36.

    Args:
        rule: Gives $\max(C, f) - f$, from the differences of successive batch losses.
        search: Holds $c$ as its `gamma`, and $\delta$ as its `shrink`.
        polyak: $c_p$.
        least_loss: $f^*$, a lower bound on the loss of a batch.
        min_learning_rate: The least first trial.
        max_learning_rate: The largest first trial.
        has_aux: Whether `value_fn` returns a pair, the value and anything else. `value` is still
            the value alone.
    """
    check_rule(rule)
    check_search(search)
    check_between("polyak", polyak, 0, math.inf)
    check_between("least_loss", least_loss, -math.inf, math.inf)
    check_between("max_learning_rate", max_learning_rate, 0, math.inf)
    check_between("min_learning_rate", min_learning_rate, 0, max_learning_rate)

    def init(params: PyTree) -> PolyakLinesearchState:
        zero = jnp.zeros((), value_dtype(params))
        memory = jax.tree.leaves(rule.init(zero))
        return PolyakLinesearchState(
            zero, SearchInfo._blank(zero), zero + jnp.inf, jnp.int32(0), memory
        )

    def update(
        updates: PyTree,
        state: PolyakLinesearchState,
        params: PyTree = None,
        *,
        value: Scalar,
        grad: PyTree,
        value_fn: Callable[..., Scalar],
        **extra_args: Any,
    ) -> tuple[PyTree, PolyakLinesearchState]:
        line = Line(updates, params, grad, value_fn, extra_args, has_aux)
        value = jnp.asarray(value, line.dtype)
        norm = optax.tree.norm(grad, ord="inf").astype(line.dtype)
        finite = jnp.isfinite(value) & jnp.isfinite(norm)

        started = jnp.isfinite(state.last_loss)
        memory = recall(rule, state.memory, started, value)
        progress = Progress(state.last_loss - value, gradient_norm=norm)
        memory = select(started, rule.update(memory, progress), memory)
        slack = jnp.where(finite, rule.slack(memory), 0).astype(line.dtype)

        first = (value - least_loss) / (polyak * -line.slope)
        first *= search.shrink ** state.shrinks.astype(line.dtype)
        step = search._run(
            lambda size: (value - line.fn(line.at(size)), None),
            None,
            slope=jnp.where(finite, line.slope, 0),
            squared_norm=line.squared_norm,
            slack=slack,
            first=jnp.clip(first, min_learning_rate, max_learning_rate),
        )
        backtracks = step.trials - 1
        return line.update(step), PolyakLinesearchState(
            line.sign * step.size,
            SearchInfo(step.trials, step.accepted, slack),
            jnp.where(finite, value, state.last_loss),
            jnp.where(step.accepted, jnp.maximum(state.shrinks + backtracks - 1, 0), state.shrinks),
            select(finite, jax.tree.leaves(memory), state.memory),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def ponos(**options: Any) -> optax.GradientTransformationExtraArgs:
    """Stochastic gradient descent with `scale_by_polyak_linesearch`: the method PoNoS.

    Call `update(grad, state, params, value=loss, value_fn=loss_on_this_batch)`.

    Args:
        **options: Those of `scale_by_polyak_linesearch`.
    """
    search = scale_by_polyak_linesearch(**options)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any) -> Any:
        downhill = jax.tree.map(jnp.negative, updates)
        return search.update(downhill, state, params, **{"grad": updates, **extra_args})

    return optax.GradientTransformationExtraArgs(search.init, update)
