"""General sparse LU factorisation, which calls the host on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Scalar

from nmjax.linear.banded import Banded
from nmjax.linear.given import GivenPattern, given_pattern
from nmjax.linear.krylov import Krylov
from nmjax.linear.matrix import Matrix
from nmjax.linear.memory import most_entries
from nmjax.linear.ordering import band
from nmjax.linear.pattern import Pattern
from nmjax.linear.solver import LinearSolver
from nmjax.linear.sparse import SparseMatrix, as_sparse
from nmjax.linear.superlu import MOST_NONZEROS, Host


class SparseLU(LinearSolver):
    """Sparse LU factorisation by SciPy's SuperLU, in an order that keeps the fill low.

    It is the one part of the library that calls the host, and only on a CPU. On an accelerator
    `Banded` takes its place, or if the band is too wide, `Krylov`.

    Args:
        pattern: As for `Banded`.
    """

    pattern: GivenPattern | None = eqx.field(
        static=True, default=None, kw_only=True, converter=given_pattern
    )

    def factor(self, matrix: Matrix) -> Any:
        # The host factors when it first solves. XLA drops the substitute's work from a CPU's code.
        matrix = as_sparse(matrix)
        if matrix.pattern.size > MOST_NONZEROS:
            raise ValueError(
                f"The Jacobian has {matrix.pattern.size:,} entries, and SuperLU can factor at most "
                f"{MOST_NONZEROS:,}. Pass nm.linear.Banded() or nm.linear.Krylov()."
            )
        other = substitute(matrix.pattern)
        return matrix, other.factor(matrix) if isinstance(other, Krylov) else _elsewhere(matrix)

    def solve(self, factors: Any, rhs: Array, transposed: bool = False) -> Array:
        matrix, others = factors

        def on_host(rhs: Array) -> Array:
            solve = functools.partial(Host.solve, transposed=transposed)
            return _call(solve, matrix, rhs, rhs)

        def elsewhere(rhs: Array) -> Array:
            return substitute(matrix.pattern).solve(others, rhs, transposed)

        return jax.lax.platform_dependent(rhs, cpu=on_host, default=elsewhere)

    def is_definite(self, matrix: Matrix, border: int = 0) -> Scalar:
        def on_host(matrix: SparseMatrix) -> Scalar:
            return _call(Host.negatives, matrix, jnp.int32(0)) == border

        def elsewhere(matrix: SparseMatrix) -> Scalar:
            return substitute(matrix.pattern).is_definite(matrix, border)

        return jax.lax.platform_dependent(as_sparse(matrix), cpu=on_host, default=elsewhere)


def substitute(pattern: Pattern) -> LinearSolver:
    """What runs on an accelerator."""
    return Banded() if pattern.plan(band).entries <= 2 * most_entries() else Krylov()


def _elsewhere(matrix: SparseMatrix) -> Any:
    """The banded factors; on a CPU, zeros that nothing reads."""
    factor = jax.jit(Banded().factor)
    types = jax.eval_shape(factor, matrix)
    return jax.lax.platform_dependent(
        matrix, cpu=lambda _: jax.tree.map(jnp.zeros_like, types), default=factor
    )


def _call(
    fn: Callable[..., np.ndarray], matrix: SparseMatrix, like: Array, *arrays: Array
) -> Array:
    """Unlike `pure_callback`, this copies nothing, which makes it many times quicker."""
    pattern = matrix.pattern

    def write(_: Any, result: Any, *inputs: Any) -> None:
        np.asarray(result)[...] = fn(pattern.plan(Host), *map(np.asarray, inputs))

    result = jax.ShapeDtypeStruct(like.shape, like.dtype)
    # Outside a loop, and without a `jit` of its own, JAX 0.12 may lose the call's attributes.
    return jax.jit(buffer_callback(write, result, vmap_method="expand_dims"))(
        matrix.values, *arrays
    )
