"""The players' own problems, to second order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.scale import default_tolerance
from nmjax.kkt.condensing import condensed, same_owner
from nmjax.kkt.scaled import Local, Scaled
from nmjax.linear.matrix import DenseMatrix, Entries, Linearization, Matrix, Reduction, reduce
from nmjax.linear.pattern import Segments, take
from nmjax.linear.probing import probe
from nmjax.linear.solver import Dense, LinearSolver
from nmjax.linear.stagewise import Stagewise


def penalty(dtype: Any) -> float:
    """A weight on the equalities that confines a test to their null space, within rounding."""
    return float(jnp.finfo(dtype).eps) ** -0.35


class Block(NamedTuple):
    """Some players' variables, followed by the multipliers of the constraints that bind them."""

    matrix: Matrix
    owners: np.ndarray  # Of the variables.
    solver: LinearSolver

    def by_owner(self, values: Array, reduction: Reduction = "sum") -> Array:
        """For each variable, the sum or the maximum over its player's."""
        if not self.owners.max():
            return jnp.broadcast_to(reduce(values, reduction, 0), values.shape)
        if isinstance(self.matrix, DenseMatrix):
            return reduce(jnp.where(same_owner(self.owners), values, 0), reduction, 1)
        return take(Segments(self.owners, self.owners.max() + 1)(values, reduction), self.owners)

    def convexity(self, weights: Array, alone: Scalar | bool) -> Callable[[Array], Scalar]:
        """Whether the condensed matrix is definite, once a diagonal is added to it."""
        solver, eps = self.solver, float(jnp.finfo(weights.dtype).eps)
        if isinstance(solver, Stagewise):
            weights = weights[: solver.stages.ineq.size]
            matrix, _ = condensed(self.matrix, self.owners, weights, alone, longest=np.inf)
            test = solver.convexity(matrix, self.matrix)
        else:
            matrix, border = condensed(self.matrix, self.owners, weights, alone)

            def test(diagonal: Array) -> Scalar:
                shifted = matrix.plus_diagonal(jnp.pad(diagonal, (0, border)))
                return solver.is_definite(shifted, border)

        # The diagonal gets a margin for the rounding of its own terms.
        terms = matrix.diagonal()[: self.owners.size] if isinstance(matrix, Entries) else 0
        return lambda diagonal: test(diagonal + 16 * eps * (diagonal + terms))

    def bends(self, step: Array) -> tuple[Array, Array]:
        """Each variable's part in its own player's curvature along a step, and that part's size."""
        matrix, n = self.matrix, self.owners.size
        if not isinstance(matrix, Entries):
            hessian, _ = condensed(matrix, self.owners, jnp.zeros_like(step[n:]), True)
            return (parts := step[:n] * (hessian @ step[:n])), jnp.abs(parts)
        if isinstance(matrix, DenseMatrix):
            hessian = matrix.block([slice(n)], [slice(n)])
            if self.owners.max():
                hessian = hessian.with_values(jnp.where(same_owner(self.owners), hessian.values, 0))
            step = step[:n]
        else:
            labels = np.append(self.owners, np.full(step.size - n, -1))
            rows, columns = matrix.places
            hessian = matrix.with_values(
                jnp.where(labels[rows] == labels[columns], matrix.values, 0)
            )
        return (step * (hessian @ step))[:n], (jnp.abs(step) * hessian.row_sizes(jnp.abs(step)))[:n]


class Players:
    """One block holds all players, unless they are many of one form. Then each has its own."""

    def __init__(self, system: Scaled, here: Local) -> None:
        self.system, self.here = system, here
        self.blocks = system.function.player_blocks(here.point * system.unit)

    def each(self, fn: Callable[..., Any], *vectors: Array) -> Any:
        """`fn` of each block, and of its part of some vectors that are like the point."""
        system = self.system
        if self.blocks is None:
            owners = system.function.owners[: system.function.x.size]
            return fn(Block(self.here.matrix, owners, system.algebra.solver), *vectors)
        matrices, places, variables = self.blocks

        def one(matrix: Array, own: Array) -> Any:
            scaled = DenseMatrix(matrix).scaled(1 / system.scale[own], system.unit[own])
            block = Block(scaled, np.zeros(variables, int), Dense())
            return fn(block, *(jnp.asarray(vector)[own] for vector in vectors))

        return jax.vmap(one)(matrices, places)

    def bend_down(self, step: Array) -> Scalar:
        """Whether some player's Lagrangian is concave along its part of a step."""

        def concave(block: Block, step: Array) -> Scalar:
            parts, sizes = block.bends(step)
            return jnp.any(block.by_owner(parts + default_tolerance(step.dtype) ** 0.5 * sizes) < 0)

        return jnp.any(self.each(concave, step))


def has_potential(system: Scaled, raw: Linearization) -> Scalar:
    """Whether the Jacobian is that of one minimisation, as far as a probe shows."""
    matrix, direction = raw.jacobian(system.function), probe(0, raw.point) * system.unit
    push, pull = matrix.products()
    signs = np.where(np.arange(direction.size) < system.function.x.size, 1, -1).astype(matrix.dtype)
    difference = jnp.abs(signs * push(direction) - pull(signs * direction))
    return jnp.all(difference <= default_tolerance(matrix.dtype) * system.scale)
