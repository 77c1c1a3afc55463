"""Second-order tests on the players' own problems."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if, while_loop
from nmjax.core.scale import default_tolerance, safe_divisor
from nmjax.kkt.function import OwnProblems
from nmjax.kkt.scaled import Scaled
from nmjax.linear.dense import product
from nmjax.linear.jacobian import Linearization
from nmjax.linear.symmetric import eigh, is_definite

# How often the search for a feasible direction may give up constraints that have no multiplier.
_MAX_FACES = 8


def each(fn: Callable[..., Any], problems: OwnProblems, *more: Any) -> Any:
    """`fn` of the one block, or of each block."""
    return (jax.vmap(fn) if problems.hessian.ndim == 3 else fn)(problems, *more)


def penalty(dtype: Any) -> float:
    """A weight on the equalities that confines a test to their null space, within rounding."""
    return float(jnp.finfo(dtype).eps) ** -0.35


def same_owner(block: OwnProblems) -> Array:
    return block.owners[:, None] == block.owners


def bends_down(block: OwnProblems, step: Array) -> Scalar:
    """Whether some player's Lagrangian is concave along its part of a step."""
    own, same = step[block.variables], same_owner(block)
    terms = jnp.where(same, block.hessian, 0) * own
    excess = own * jnp.sum(terms, axis=1)
    excess += default_tolerance(step.dtype) ** 0.5 * jnp.abs(own) * jnp.sum(jnp.abs(terms), axis=1)
    return jnp.any(jnp.sum(jnp.where(same, excess, 0), axis=1) < 0)


class _Cone(NamedTuple):
    """The directions in which a player may move at no cost of first order."""

    held: Array  # Variables that may not move,
    binding: Array  # and constraints that may not change.
    inwards: Array  # For a variable on a bound that has no multiplier, the sign of its way in.
    touching: Array  # Constraints that are active with no multiplier.


def is_saddle(system: Scaled, here: Linearization, residual: Scalar) -> Scalar:
    """Whether a feasible direction of negative curvature is found, for some player.

    One Cholesky factorisation clears most points. Only the others get eigenvectors.
    """
    problems = system.function.own_problems(system, here)
    if problems is None:
        return jnp.bool_(False)
    hessians, normals, cones = each(
        lambda block: _second_order(system, here, residual, block), problems
    )

    def clear(block: OwnProblems, hessian: Array, normals: Array, cone: _Cone) -> Scalar:
        return is_definite(hessian + penalty(hessian.dtype) * _gram(block, normals, cone))

    doubtful = ~jnp.all(each(clear, problems, hessians, normals, cones)) & (residual < jnp.inf)
    return apply_if(
        doubtful,
        lambda _: jnp.any(each(_finds_descent, problems, hessians, normals, cones)),
        jnp.bool_(False),
    )


def _second_order(
    system: Scaled, here: Linearization, residual: Scalar, block: OwnProblems
) -> tuple[Array, Array, _Cone]:
    """The Hessian with a margin for error, the constraints' unit normals, and the cone."""
    n, m, _ = system.function.sizes
    tol, same = default_tolerance(here.point.dtype), same_owner(block)
    x, force = here.point[block.variables], here.value[block.variables]
    multipliers, room = here.point[block.rows], here.value[block.rows]
    lengths = jnp.maximum(jnp.abs(x), 1)
    hessian = jnp.where(same, block.hessian + block.hessian.T, 0) / 2 * lengths * lengths[:, None]
    pull = block.pull * lengths[:, None]

    # The Hessian is a difference of terms of this size, and is only as exact as the point.
    terms = jnp.sum(jnp.abs(hessian), axis=1) + product(jnp.abs(pull), jnp.abs(multipliers))
    most = safe_divisor(jnp.max(jnp.where(same, terms, 0), axis=1))
    terms = jnp.maximum(terms, 1e-2 * most)
    margin = 10 * (tol * terms + residual * most)
    hessian = (hessian + jnp.diag(margin)) / jnp.sqrt(most) / jnp.sqrt(most)[:, None]

    slight = jnp.maximum(tol**0.75, residual)
    lower, upper = system.lower[block.variables], system.upper[block.variables]
    inwards = (x - lower <= slight * lengths).astype(x.dtype) - (upper - x <= slight * lengths)
    held = (lower == upper) | (inwards * force * lengths > slight * terms)
    norms = jnp.linalg.norm(pull, axis=0)
    active = room <= slight * norms
    priced = multipliers * jnp.max(jnp.abs(pull) / terms[:, None], axis=0) > slight
    binding = (block.rows >= n + m) | (active & priced)
    return hessian, pull / safe_divisor(norms), _Cone(held, binding, inwards, active)


def _gram(block: OwnProblems, normals: Array, cone: _Cone) -> Array:
    """A matrix whose null space keeps the binding constraints, for each player alone."""
    gram = product(normals * cone.binding, normals.T) if normals.size else 0
    return jnp.where(same_owner(block), gram, 0) + jnp.diag(cone.held.astype(normals.dtype))


def _finds_descent(block: OwnProblems, hessian: Array, normals: Array, cone: _Cone) -> Scalar:
    """Follow the most negative curvature, and hold the constraints that it would break."""
    cutoff = float(jnp.finfo(hessian.dtype).eps) ** 0.75
    signs = np.array([[1], [-1]], hessian.dtype)

    def search(carry: tuple[Scalar, Scalar, _Cone]) -> tuple[Scalar, Scalar, _Cone]:
        faces, _, cone = carry
        weights, basis = eigh(_gram(block, normals, cone))
        free = weights <= cutoff * jnp.maximum(weights[-1], 1)
        basis *= free
        reduced = product(basis.T, product(hessian, basis)) + jnp.diag(~free)
        curvatures, vectors = eigh(reduced)
        direction = product(basis, vectors[:, 0])
        direction *= block.owners == block.owners[jnp.argmax(jnp.abs(direction))]

        leaves = -signs * cone.inwards * direction > cutoff**0.5
        breaks = cone.touching & (signs * product(normals.T, direction) > cutoff**0.5)
        leaves, breaks = leaves & ~cone.held, breaks & ~cone.binding
        faults = jnp.sum(leaves, axis=1) + jnp.sum(breaks, axis=1)
        way, down = jnp.argmin(faults), curvatures[0] < 0
        found = down & (faults[way] == 0)
        cone = cone._replace(held=cone.held | leaves[way], binding=cone.binding | breaks[way])
        return jnp.where(down & ~found, faces + 1, _MAX_FACES), found, cone

    first = jnp.int32(0), jnp.bool_(False), cone
    return while_loop(lambda carry: carry[0] < _MAX_FACES, search, first)[1]
