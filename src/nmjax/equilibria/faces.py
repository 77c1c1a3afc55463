"""Starts on the faces of a problem's bounds and inequalities.

An equilibrium that no descent is drawn to still solves the equations of its own face: some
unknowns lie on their bounds, and the conditions of all others vanish. For a matrix game, to try
every face is support enumeration.
"""

import dataclasses
import itertools
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.binding import bound
from nmjax.core.compiled import compiled
from nmjax.core.loops import while_loop
from nmjax.core.problem import Problem
from nmjax.core.scale import default_tolerance, largest
from nmjax.core.solution import Solution
from nmjax.kkt.system import KKTSystem
from nmjax.linear.algebra import dense_jacobian

_FACES_PER_START = 16  # The default of 256 starts then covers 12 bounds.
_MOST_BOUNDED = 32  # With more unknowns that have a bound, a random face is hardly ever of use.
_MOST_UNKNOWNS = 128  # Each step is dense.
_STEPS, _TO_BOUNDARY = 30, 0.99


def starts_on_faces(
    problem: Problem, args: PyTree, starts: PyTree, like: Solution, seed: int
) -> Solution | None:
    """A batch of warm starts that meet the conditions, in the form of the batch `like`."""
    if like.multipliers is None:
        return None
    first = jax.tree.map(lambda leaf: np.asarray(leaf)[0], starts)
    traced = bound(problem, first, args)
    lower, upper = jax.device_get(_box(None, traced, first))
    bounded = np.sum(np.isfinite(lower) | np.isfinite(upper))
    if not 0 < bounded <= _MOST_BOUNDED or lower.size > _MOST_UNKNOWNS:
        return None
    count = len(like.status)
    faces = _faces(lower, upper, _FACES_PER_START * count, np.random.default_rng(seed))
    cycled = jax.tree.map(lambda leaf: np.asarray(leaf)[np.arange(len(faces)) % count], starts)
    met, parts = jax.device_get(_attempts(None, traced, cycled, faces))
    x, multipliers, states = jax.tree.map(lambda leaf: leaf[met], parts)
    blank = jax.tree.map(lambda leaf: np.repeat(leaf[:1], met.sum(), axis=0), like)
    return dataclasses.replace(blank, x=x, multipliers=multipliers, states=states)


@compiled
def _attempts(_: None, problem: Problem, starts: PyTree, faces: Array) -> tuple[Array, Any]:
    """Whether each face holds a solution, with its `x`, multipliers and states."""

    def attempt(inputs: tuple[PyTree, Array]) -> tuple[Array, Any]:
        x0, face = inputs
        system = _system(problem, x0)
        point, found = _newton(system, face)
        value, (lower, upper) = system.function(point), system.box
        pull = jnp.where(face == lower, -value, 0) + jnp.where(face == upper, value, 0)
        held = jnp.all(pull <= default_tolerance(value.dtype) ** 0.5 * largest(value))
        return found & held, (*system.unpack(point), system.over_time(point)[0])

    return jax.lax.map(attempt, (starts, faces))


def _newton(system: KKTSystem, face: Array) -> tuple[Array, Scalar]:
    """The last of Newton's steps on a face, within the bounds, and whether they converged."""
    free, (lower, upper) = jnp.isnan(face), system.box
    accuracy = default_tolerance(face.dtype) ** 0.75

    def rows(point: Array) -> Array:
        return jnp.where(free, system.function(point), point - jnp.nan_to_num(face))

    def step(carry: tuple[Array, Scalar, Scalar, Scalar]) -> tuple[Array, Scalar, Scalar, Scalar]:
        point, _, _, steps = carry
        value, matrix = dense_jacobian(rows, point)
        aim = jnp.where(free, point - jnp.linalg.solve(matrix, value), face)
        # A function may be undefined on a bound, so a step that overshoots it stops short.
        inside = jnp.clip(aim, lower, upper)
        later = jnp.where(inside == aim, aim, point + _TO_BOUNDARY * (inside - point))
        sizes = accuracy * jnp.maximum(jnp.abs(point), 1)
        converged, moving = jnp.abs(aim - point) <= sizes, jnp.abs(later - point) > sizes / 2
        return later, jnp.all(converged), jnp.any(moving), steps + 1

    first = jnp.where(free, system.initial, face), jnp.bool_(False), jnp.bool_(True), jnp.int32(0)
    return while_loop(lambda carry: carry[2] & (carry[3] < _STEPS), step, first)[:2]


@compiled
def _box(_: None, problem: Problem, x0: PyTree) -> tuple[Array, Array]:
    return _system(problem, x0).box


def _system(problem: Problem, x0: PyTree) -> KKTSystem:
    return cast(KKTSystem, problem.system(x0))


def _faces(lower: Any, upper: Any, most: int, random: np.random.Generator) -> np.ndarray:
    """A row for each: the bound that an unknown lies on, or NaN if it is free."""
    choices = [
        [low] if low == high else [np.nan, *filter(math.isfinite, (low, high))]
        for low, high in zip(lower, upper, strict=True)
    ]
    # A free unknown may end on a bound too, as a share does on 1. So the second bounds come last.
    fewer = [choice[:2] for choice in choices]
    listed: Any = next((c for c in (choices, fewer) if math.prod(map(len, c)) <= most), [[]])
    rows = [*itertools.product(*listed)]
    drawn = 0 if listed is choices else most - len(rows)
    columns = [random.choice(choice, drawn) for choice in choices]
    return np.vstack([*rows, np.transpose(columns)]).astype(lower.dtype)
