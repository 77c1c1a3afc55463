"""Any rule and any line search, as an optax transform."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree, Scalar

from nmjax.core.checks import check_between
from nmjax.core.scale import safe_divisor
from nmjax.core.trees import select
from nmjax.minimization.evaluation import Evaluation, decrease_between
from nmjax.minimization.line_search import Armijo, LineSearch, Wolfe, check_search
from nmjax.minimization.optax_line import Line, SearchInfo, recall, value_dtype
from nmjax.rules import MaxOfRecent
from nmjax.rules.base import Progress, Rule, check_rule


class NonmonotoneLinesearchState(NamedTuple):
    """The state of `scale_by_nonmonotone_linesearch`."""

    learning_rate: Scalar
    """The factor of the last update; negative if that pointed uphill."""
    value: Scalar
    """The objective at the new parameters."""
    grad: PyTree
    """The gradient there, if `store_grad` is set."""
    info: SearchInfo
    """How the last search went."""
    started: Scalar
    memory: list[Any]


def scale_by_nonmonotone_linesearch(
    rule: Rule = MaxOfRecent(10),
    *,
    search: LineSearch = Armijo(),
    initial_learning_rate: float = 1.0,
    increase_factor: float = math.inf,
    store_grad: bool = True,
    has_aux: bool = False,
) -> optax.GradientTransformationExtraArgs:
    r"""Scale an update $u$ by a step $\eta$ with $f(w) - f(w + \eta u) + S \ge$ what is required.

    The slack $S$ comes from `rule`. As with optax's own searches, `update` takes the keywords
    `value`, `grad` and `value_fn`, and passes on those other keywords that `value_fn` accepts.
    Put it last in a chain, or pass it to `optax.lbfgs(linesearch=...)`. An update that points
    uphill is reversed. If no step passes, the update is zero.

    Args:
        rule: The nonmonotone rule.
        search: The required decrease, and how to backtrack.
        initial_learning_rate: The first trial.
        increase_factor: If finite, the first trial is at most this many times the last step. That
            saves trials for updates of no natural length, such as gradients.
        store_grad: Whether each trial computes the gradient too. `Wolfe` and
            `optax.value_and_grad_from_state` need that, and it lets the search see decreases that
            are lost in the rounding of $f$. Turn it off if $f$ changes from step to step.
        has_aux: Whether `value_fn` returns a pair, the value and anything else. `value` is still
            the value alone.
    """
    check_rule(rule)
    check_search(search)
    check_between("initial_learning_rate", initial_learning_rate, 0, math.inf)
    if increase_factor != math.inf:
        check_between("increase_factor", increase_factor, 1, math.inf)
    if isinstance(search, Wolfe) and not store_grad:
        raise ValueError("Wolfe needs the gradient at every trial. Pass `store_grad=True`.")

    def init(params: PyTree) -> NonmonotoneLinesearchState:
        zero = jnp.zeros((), value_dtype(params))
        return NonmonotoneLinesearchState(
            zero + initial_learning_rate,
            zero + jnp.inf,  # Tells `value_and_grad_from_state` that nothing is stored yet.
            optax.tree.zeros_like(params) if store_grad else None,
            SearchInfo._blank(zero),
            jnp.bool_(False),
            jax.tree.leaves(rule.init(zero)),
        )

    def update(
        updates: PyTree,
        state: NonmonotoneLinesearchState,
        params: PyTree = None,
        *,
        value: Scalar,
        grad: PyTree,
        value_fn: Callable[..., Scalar],
        **extra_args: Any,
    ) -> tuple[PyTree, NonmonotoneLinesearchState]:
        line = Line(updates, params, grad, value_fn, extra_args, has_aux)
        value = jnp.asarray(value, line.dtype)
        here = Evaluation(jnp.zeros_like(value), value, line.slope)

        def trial(size: Scalar) -> tuple[Scalar, tuple[Scalar, PyTree]]:
            if not store_grad:
                new_value = jnp.asarray(line.fn(line.at(size)), line.dtype)
                return value - new_value, (new_value, None)
            new_value, new_grad = jax.value_and_grad(line.fn)(line.at(size))
            there = Evaluation(size, new_value.astype(line.dtype), line.slope_of(new_grad))
            decrease = decrease_between(here, there)
            return jnp.where(jnp.isfinite(there.gradient), decrease, jnp.nan), (
                there.value,
                new_grad,
            )

        memory = recall(rule, state.memory, state.started, value)
        slack = rule.slack(memory).astype(line.dtype)
        last = safe_divisor(jnp.abs(state.learning_rate), jnp.inf)
        first = jnp.minimum(increase_factor * last, initial_learning_rate)
        step = search._run(
            trial,
            (value, optax.tree.cast_like(grad, params) if store_grad else None),
            slope=jnp.where(jnp.isfinite(value), line.slope, 0),
            squared_norm=line.squared_norm,
            slack=slack,
            first=first,
            slope_at=(lambda found: line.slope_of(found[1])) if store_grad else None,
        )
        new_value, new_grad = step.aux
        # The curvature of the parabola through the two values needs no second gradient.
        bend = 2 * jnp.abs(step.decrease + step.size * line.slope)
        lipschitz = bend / safe_divisor(step.size**2 * line.squared_norm)
        norm = optax.tree.norm(new_grad if store_grad else grad, ord="inf").astype(line.dtype)
        progress = Progress(step.decrease, step.size / first, norm, lipschitz)
        memory = jax.tree.leaves(rule.update(memory, progress))
        return line.update(step), NonmonotoneLinesearchState(
            line.sign * step.size,
            new_value,
            new_grad,
            SearchInfo(step.trials, step.accepted, slack),
            state.started | step.accepted,
            select(step.accepted, memory, state.memory),
        )

    return optax.GradientTransformationExtraArgs(init, update)
