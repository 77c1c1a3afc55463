"""Whether a point that meets the first-order conditions is a local minimum for every player."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if, while_loop
from nmjax.core.scale import default_tolerance, place_of_largest, safe_divisor
from nmjax.kkt.condensing import condensed
from nmjax.kkt.players import Block, Players, penalty
from nmjax.kkt.scaled import Local, Scaled
from nmjax.linear.elimination import product
from nmjax.linear.krylov import schur_product
from nmjax.linear.matrix import DenseMatrix, Entries, Linearization, Matrix
from nmjax.linear.stagewise import Stagewise
from nmjax.linear.steps import downhill
from nmjax.linear.symmetric import eigh

NEARLY_SOLVED = 0.1
"""The residual from which a test for a saddle can tell something."""
# How often the search for a feasible direction may give up constraints that have no multiplier.
_MAX_FACES = 8


class _Cone(NamedTuple):
    """The directions in which a player may move at no cost of first order."""

    held: Array  # Variables that may not move,
    binding: Array  # and constraints that may not change.
    inwards: Array  # For a variable on a bound that has no multiplier, the sign of its way in.
    touching: Array  # Constraints that are active with no multiplier.


class _Model(NamedTuple):
    """A block in which each player's Hessian, and each constraint's normal, has size 1."""

    block: Block
    margin: Array  # For the error of the Hessian's diagonal.

    def matrix(self, cone: _Cone, bend: float, weight: float) -> tuple[Matrix, int]:
        """So much of the Hessian, and so much of a penalty for leaving the cone's face."""
        matrix, owners, _ = self.block
        factors = np.where(np.arange(matrix.shape[1]) < owners.size, bend, 1).astype(matrix.dtype)
        weights = weight * cone.binding.astype(matrix.dtype)
        total, border = condensed(
            matrix.scaled(columns=jnp.asarray(factors)), owners, weights, True
        )
        diagonal = bend * self.margin + weight * cone.held.astype(matrix.dtype)
        return total.plus_diagonal(jnp.pad(diagonal, (0, border))), border


def is_saddle(system: Scaled, here: Local, residual: Scalar) -> Scalar:
    """Whether a feasible direction of negative curvature is found, for some player.

    One test of definiteness clears most points. Only the others are searched.
    """
    if system.saddle_free:
        return jnp.bool_(False)

    def examine(block: Block, *vectors: Array) -> Scalar:
        model, cone = _second_order(block, residual, *vectors)
        staged = isinstance(block.solver, Stagewise)
        weight = _steep(residual.dtype) if staged else penalty(residual.dtype)
        binding, held = (weight * mask.astype(residual.dtype) for mask in (cone.binding, cone.held))
        doubtful = ~model.block.convexity(binding, True)(model.margin + held) & (residual < jnp.inf)
        if staged:
            # That test follows the dynamics exactly. It errs only where several constraints are
            # active with no multiplier, and then towards a saddle.
            return doubtful
        return apply_if(doubtful, lambda _: _finds_descent(model, cone), doubtful)

    vectors = here.point, here.value, system.lower, system.upper
    return jnp.any(Players(system, here).each(examine, *vectors))


def is_saddle_below(
    limit: Scalar | float, system: Scaled, raw: Linearization, residual: Scalar
) -> Scalar:
    """`is_saddle`, which is not asked of a point whose residual is above the limit."""
    no = jnp.bool_(False)
    if system.saddle_free:
        return no
    return apply_if(residual <= limit, lambda _: is_saddle(system, system.of(raw), residual), no)


def _second_order(
    block: Block, residual: Scalar, point: Array, value: Array, lower: Array, upper: Array
) -> tuple[_Model, _Cone]:
    n, tol = block.owners.size, default_tolerance(point.dtype)
    (x, multipliers), lengths = jnp.split(point, [n]), jnp.maximum(jnp.abs(point[:n]), 1)
    rows = jnp.pad(lengths, (0, multipliers.size))
    # The Hessian is a difference of terms of this size, and is only as exact as the point.
    sizes = block.matrix.row_sizes(jnp.concatenate([lengths, jnp.abs(multipliers)]))
    most = safe_divisor(block.by_owner(sizes[:n] * lengths, "max"))
    terms = jnp.maximum(sizes[:n] * lengths, 1e-2 * most)

    matrix = block.matrix.scaled(rows=rows)
    if isinstance(matrix, Entries):
        norms = jnp.sqrt(matrix.by_column(matrix.values**2)[n:])
        shares = matrix.scaled(rows=jnp.pad(1 / terms, (0, multipliers.size))).values
        leverage = matrix.by_column(jnp.abs(shares), "max")[n:]
    else:
        norms, leverage = sizes[n:], sizes[n:] / jnp.max(terms)

    slight = jnp.maximum(tol**0.75, residual)
    inwards = (x - lower[:n] <= slight * lengths).astype(x.dtype) - (
        upper[:n] - x <= slight * lengths
    )
    held = (lower == upper)[:n] | (inwards * value[:n] * lengths > slight * terms)
    active = value[n:] <= slight * norms
    binding = (lower[n:] < 0) | (active & (multipliers * leverage > slight))
    matrix = matrix.scaled(columns=jnp.concatenate([lengths / most, 1 / safe_divisor(norms)]))
    model = _Model(block._replace(matrix=matrix), 10 * (tol * terms / most + residual))
    return model, _Cone(held, binding, inwards, active)


def _finds_descent(model: _Model, cone: _Cone) -> Scalar:
    """Follow the most negative curvature, and hold the constraints that it would break."""
    matrix, owners, _ = model.block
    exact = isinstance(matrix, DenseMatrix)
    steepest = functools.partial(_by_eigenvectors if exact else _by_penalty, model)
    noise = float(jnp.finfo(matrix.dtype).eps) ** (0.375 if exact else 0.25)
    signs, players = np.array([[1], [-1]], matrix.dtype), jnp.asarray(owners)

    def search(carry: tuple[Scalar, Scalar, _Cone]) -> tuple[Scalar, Scalar, _Cone]:
        faces, _, cone = carry
        direction, down = steepest(cone)
        direction *= players == players[place_of_largest(jnp.abs(direction))]
        changes = matrix.products()[1](jnp.pad(direction, (0, cone.binding.size)))[owners.size :]
        leaves = ~cone.held & (-signs * cone.inwards * direction > noise)
        breaks = ~cone.binding & cone.touching & (signs * changes > noise)
        faults = jnp.sum(leaves, axis=1) + jnp.sum(breaks, axis=1)
        way = jnp.int32(faults[1] < faults[0])
        found = down & (faults[way] == 0)
        cone = cone._replace(held=cone.held | leaves[way], binding=cone.binding | breaks[way])
        return jnp.where(down & ~found, faces + 1, _MAX_FACES), found, cone

    first = jnp.int32(0), jnp.bool_(False), cone
    return while_loop(lambda carry: carry[0] < _MAX_FACES, search, first)[1]


def _by_eigenvectors(model: _Model, cone: _Cone) -> tuple[Array, Scalar]:
    weights, basis = eigh(model.matrix(cone, 0, 1)[0].to_dense())
    free = weights <= float(jnp.finfo(weights.dtype).eps) ** 0.75 * jnp.maximum(weights[-1], 1)
    basis *= free
    hessian = model.matrix(cone, 1, 0)[0].to_dense()
    curvatures, vectors = eigh(product(basis.T, product(hessian, basis)) + jnp.diag(~free))
    return product(basis, vectors[:, 0]), curvatures[0] < 0


def _steep(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps) ** -0.5


def _by_penalty(model: _Model, cone: _Cone) -> tuple[Array, Scalar]:
    weight = _steep(model.margin.dtype)
    direction, down = downhill(model.block.solver, *model.matrix(cone, 1, weight))
    bend, excess = (
        jnp.sum(direction * schur_product(*model.matrix(cone, *parts))(direction))
        for parts in ((1, 0), (0, weight))
    )
    # Curvature that comes of straying from the face is no descent.
    return direction, down & (bend + 4 * jnp.abs(excess) < 0)
