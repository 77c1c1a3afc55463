"""A minimisation on one flat vector: its evaluations, residual and optimality conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.loops import when, while_loop
from nmjax.core.problem import as_scalar
from nmjax.core.scale import default_tolerance, largest, residual_unit, usable
from nmjax.core.system import Iterate, System
from nmjax.core.trees import Layout, frozen, ravel, select, trace
from nmjax.linear.consistent import solve_consistent
from nmjax.linear.jacobian import finite
from nmjax.sets.base import ConvexSet, flat_projection
from nmjax.sets.box import Box, clip

# An objective's value is trusted to this many units in the last place.
_VALUE_ROUNDING = 256
# The gradient's rounding error is probed this many units in the last place away.
_PROBE = 64
_ANISOTROPY = 256
# A start where the objective is singular moves this fraction of the way inside the set.
_INWARDS = 1e-2


class Evaluation(NamedTuple):
    point: Array
    value: Scalar
    gradient: Array


class Objective(System):
    """`fn(x, args)` on a set."""

    start: Array
    first: Evaluation  # At `start`.
    size: Scalar  # Of the gradient around the start.
    fn: Callable[[Array], Scalar]
    projection: Callable[[Array], Array]
    bounds: tuple[Array, Array] | None  # Those of a Box.
    layout: Layout
    constrained: bool = eqx.field(static=True)

    def __init__(
        self, fn: Callable[..., Any], feasible: ConvexSet | None, x0: PyTree, args: PyTree
    ) -> None:
        self.layout = layout = Layout(x0)
        point = frozen(ravel(x0))

        def flat(point: Array) -> Scalar:
            return as_scalar(fn(layout.unravel(point), args), "The objective", point.dtype)

        self.fn = trace(flat, point)
        self.projection = flat_projection(feasible, x0)
        self.bounds = feasible._flat(x0) if type(feasible) is Box else None
        self.constrained = feasible is not None
        self.first, terms = _survey(
            frozen(self.fn), frozen(self.projection), frozen(self.bounds), point
        )
        self.size = usable(jnp.maximum(largest(self.first.gradient), largest(terms)))
        self.start = self.first.point

    def unpack(self, point: Array) -> tuple[PyTree, None]:
        return self.layout.unravel(point), None

    def operator(self, point: Array) -> Array:
        return self.evaluate(point).gradient

    def project(self, point: Array) -> Array:
        return self.projection(point)

    def residual_at(self, point: Array) -> Scalar:
        return self.plain_residual(self.evaluate(point))

    def solve_tangent(self, point: Array, rhs: Array) -> Array:
        return solve_consistent(self.conditions, point, rhs)

    def has_hessian(self) -> bool:
        """A function with a custom gradient, such as a callback's, may have no second one."""
        try:
            jax.eval_shape(lambda x: jax.jvp(jax.grad(frozen(self.fn)), (x,), (x,)), self.start)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def evaluate(self, point: Array) -> Evaluation:
        """The value is NaN unless the point, the value and the gradient are all finite."""
        return self.first if point is self.start else evaluate(self.fn, self.bounds, point)

    @property
    def unit(self) -> Scalar:
        """1, or the size of a small objective: the unit of constants that have a dimension."""
        return jnp.minimum(self.size, 1)

    @property
    def curved(self) -> bool:
        """Whether there is a set other than a box, whose surface need not follow the axes."""
        return self.constrained and self.bounds is None

    def unblocked(self, point: Array, direction: Array) -> Array:
        """`direction`, less the entries that push against a bound that they lie on."""
        if self.bounds is None:
            return direction
        blocked = jnp.where(direction < 0, point <= self.bounds[0], point >= self.bounds[1])
        return jnp.where(blocked, 0, direction)

    def free_gradient(self, at: Evaluation) -> Array:
        return -self.unblocked(at.point, -at.gradient)

    def projected_gradient(self, point: Array, gradient: Array) -> Array:
        """`point - project(point - gradient)`, without losing a small gradient to rounding."""
        if self.bounds is not None:
            return jnp.clip(gradient, point - self.bounds[1], point - self.bounds[0])
        if not self.constrained:
            return gradient
        target = point - gradient
        projected = self.project(target)
        return jnp.where(projected == target, gradient, point - projected)

    def plain_residual(self, at: Evaluation) -> Scalar:
        """The largest entry of the projected gradient, in the objective's `unit`."""
        projected = self.projected_gradient(at.point, at.gradient / self.unit)
        return jnp.where(jnp.isnan(at.value), jnp.nan, largest(projected))

    def residual(
        self, at: Evaluation, curvature: Scalar | float = jnp.inf, stuck: Scalar | bool = True
    ) -> Scalar:
        """`plain_residual`, less what rounding explains, in the units of `residual_unit`.

        Measuring the gradient's rounding error costs two evaluations. They are spent only if it
        could matter, judging by `curvature`, a rough size of the Hessian. The measure overstates
        the error where a variable is tiny by nature, so it is only for a run that is `stuck`.
        """

        def forgiving(plain: Scalar) -> Scalar:
            terms = jnp.maximum(self._probe(at), jnp.abs(at.gradient))
            unit = residual_unit(self.size, largest(terms) if self.curved else terms)
            residual = largest(self.projected_gradient(at.point, at.gradient / unit))
            # Only what rounding explains is forgiven, however loose the tolerance.
            return jnp.where(residual <= default_tolerance(residual.dtype), residual, plain)

        plain = self.plain_residual(at)
        # The Hessian may be far larger in other directions than the one that `curvature` is from.
        most = _ANISOTROPY * (curvature * radius_of(at.point) + largest(at.gradient))
        near_rounding = plain <= _PROBE * jnp.finfo(plain.dtype).eps * most
        needed = near_rounding & (residual_unit(self.size, jnp.nan_to_num(most)) > self.unit)
        return when(stuck & needed, forgiving, plain)

    def _probe(self, at: Evaluation) -> Array:
        """`_terms` from two points nearby, since one may by chance leave an entry unchanged."""

        def visit(carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            near = self.evaluate(self.project(_nearby(at.point, carry[0])))
            # A move that upsets the value is no rounding error: some variable is tiny by nature.
            slight = _PROBE * self.size * jnp.sum(jnp.abs(near.point - at.point))
            slight += jnp.finfo(at.value.dtype).eps ** 0.5 * jnp.abs(at.value)
            terms = jnp.where(jnp.abs(near.value - at.value) <= slight, _terms(at, near), 0)
            return carry[0] + 1, jnp.maximum(carry[1], terms)

        nothing = jnp.int32(0), jnp.zeros_like(at.gradient)
        return while_loop(lambda carry: carry[0] < 2, visit, nothing)[1]

    def rank(self, iterate: Iterate) -> Scalar:
        # The residual decides between values that differ only by rounding.
        rounding = jnp.finfo(iterate.merit.dtype).eps * jnp.abs(iterate.merit)
        return iterate.merit + rounding * jnp.log2(usable(iterate.residual))

    def unbounded(self, at: Evaluation) -> Scalar:
        """Whether the point or the value has run beyond any plausible solution."""
        eps = float(jnp.finfo(at.point.dtype).eps)
        reach = radius_of(self.start) * eps**-1.5
        fall = self.first.value - at.value
        return (fall > 0) & ((largest(at.point) > reach) | (fall > self.size * reach / eps**0.5))

    def conditions(self, point: Array) -> Array:
        fn, bounds, here = frozen((self.fn, self.bounds, point))
        shift = _off_the_bounds(here, bounds)
        # Any positive step gives the same solutions; this one balances the rows of the Jacobian.
        probe = jnp.where(shift == 0, _pattern(here, 0), 0)
        _, change = jax.jvp(jax.grad(fn), (here + shift,), (probe,))
        curvature = largest(jnp.where((shift == 0) & jnp.isfinite(change), change, 0))
        gradient = jax.grad(self.fn)(point + shift) / usable(curvature, self.size)
        if not self.constrained:
            return gradient
        target = point - gradient
        if self.bounds is None:
            return point - self.project(target)
        free = (self.bounds[0] < target) & (target < self.bounds[1])
        return jnp.where(free, gradient, point - clip(frozen(target), *self.bounds))


def decrease_between(
    old: Evaluation, new: Evaluation, linear: Scalar | None = None, terms: Scalar | float = 0.0
) -> Scalar:
    """The old value minus the new, from the gradients where the values cannot resolve it.

    The trapezoid rule is exact for a quadratic, and takes no notice of a constant offset.
    `linear` is the old gradient times the step, for a caller who knows it more exactly. `terms`
    is the size of any terms that may cancel in the value.
    """
    measured, step = old.value - new.value, new.point - old.point
    if linear is None:
        estimated = -jnp.sum((old.gradient + new.gradient) * step) / 2
    else:
        estimated = -linear - jnp.sum((new.gradient - old.gradient) * step) / 2
    eps, size = float(jnp.finfo(measured.dtype).eps), jnp.abs(old.value)
    rounding = _VALUE_ROUNDING * eps * size + slope_rounding(old)
    # Over a short step the rule is accurate, so that a wider gap is still the values' fault.
    short = largest(step) <= eps ** (1 / 3) * radius_of(old.point)
    rounding += jnp.where(short, eps**0.5 * size + _VALUE_ROUNDING * eps * terms, 0)
    return jnp.where(jnp.abs(measured - estimated) <= rounding, estimated, measured)


def slope_rounding(at: Evaluation) -> Scalar:
    """How much the value can change when the point moves in its last digits."""
    return _PROBE * jnp.finfo(at.value.dtype).eps * jnp.sum(jnp.abs(at.gradient * at.point))


def radius_of(point: Array) -> Scalar:
    """The size of a point, taken to be at least 1."""
    return jnp.max(jnp.abs(point), initial=1)


def evaluate(
    fn: Callable[[Array], Scalar], bounds: tuple[Array, Array] | None, point: Array
) -> Evaluation:
    value, gradient = jax.value_and_grad(fn)(point)
    if bounds is not None:
        # An infinite push against a bound, as that of a square root at 0, holds the entry there.
        held = jnp.where(gradient > 0, point <= bounds[0], point >= bounds[1])
        gradient = jnp.where(held & jnp.isinf(gradient), 0, gradient)
    defined = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient) & jnp.isfinite(point))
    return Evaluation(point, jnp.where(defined, value, jnp.nan), gradient)


def _off_the_bounds(point: Array, bounds: tuple[Array, Array] | None) -> Array:
    """The least shift away from a bound, where a root or a power may have infinite derivatives."""
    if bounds is None:
        return jnp.zeros_like(point)
    eps = jnp.finfo(point.dtype).eps
    inwards = (point <= bounds[0]).astype(point.dtype) - (point >= bounds[1])
    return inwards * eps * jnp.maximum(jnp.abs(point), eps)


def _pattern(point: Array, seed: Scalar | int) -> Array:
    """Fixed numbers in [-1, 1], spread so that no structure of a Hessian cancels them."""
    index = jnp.arange(point.size, dtype=jnp.uint32) + 1 + jnp.uint32(seed) * 7919
    spread = (index * index * jnp.uint32(2654435761)).astype(point.dtype) / 2.0**32 - 0.5
    return spread + jnp.where(spread < 0, -0.5, 0.5).astype(point.dtype)


def _nearby(point: Array, seed: Scalar | int) -> Array:
    """A point that differs from this one in the last digits only."""
    shift = _PROBE * jnp.finfo(point.dtype).eps * jnp.maximum(jnp.abs(point), 1)
    return point + shift * _pattern(point, seed)


def _terms(at: Evaluation, near: Evaluation) -> Array:
    """The size of the terms that cancel in each entry of the gradient."""
    terms = jnp.abs(near.gradient - at.gradient) / (_PROBE * jnp.finfo(at.point.dtype).eps)
    return finite(terms)


def _survey(
    fn: Callable[[Array], Scalar],
    project: Callable[[Array], Array],
    bounds: tuple[Array, Array] | None,
    point: Array,
) -> tuple[Evaluation, Array]:
    """The evaluation at a usable start, and the terms that cancel in its gradient."""
    point = project(point)
    radius = jnp.maximum(jnp.abs(point), 1)
    centre = jax.vmap(project)(jnp.stack([point + radius, point - radius, 0 * point])).mean(0)
    inside = point + _INWARDS * (centre - point)

    # One loop makes all the evaluations, so that the objective is compiled once for them.
    def visit(carry: tuple[Scalar, Evaluation, Evaluation]) -> tuple[Any, ...]:
        turn, first, _ = carry
        probing = ~jnp.isnan(first.value)
        place = jnp.where(turn == 0, point, inside)
        found = evaluate(fn, bounds, project(jnp.where(probing, _nearby(first.point, 0), place)))
        return jnp.where(probing, 3, turn + 1), select(probing, first, found), found

    blank = Evaluation(point, jnp.full((), jnp.nan, point.dtype), jnp.zeros_like(point))
    _, first, near = while_loop(lambda carry: carry[0] < 3, visit, (jnp.int32(0), blank, blank))
    return first, _terms(first, near)
