"""Linear systems that are known only by their products with vectors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import when
from nmjax.core.scale import usable
from nmjax.linear.dense import LinearMap

_RESTART = 30


def solve_iteratively(
    matvec: LinearMap, like: Array, rhs: Array, accuracy: Scalar | float, max_products: int
) -> Array:
    """Solve `matvec(d) = rhs` to a relative accuracy, for a `d` shaped as `like`.

    GMRES goes first. LSMR takes over what it leaves, and all of a system that is not square.
    """
    import lineax  # Here, because it is slow to import and most solves never need it.

    # Lineax's tolerances are static and absolute in part; this scaling makes them relative.
    structure = jax.ShapeDtypeStruct(like.shape, like.dtype)
    operator = lineax.FunctionLinearOperator(matvec, structure)
    goal = accuracy * jnp.linalg.norm(rhs)

    def improve(solver: lineax.AbstractLinearSolver, solution: Array) -> Array:
        remainder = rhs - matvec(solution)
        unit = usable(jnp.linalg.norm(remainder))
        change = lineax.linear_solve(operator, remainder / unit, solver, throw=False).value * unit
        helps = jnp.linalg.norm(remainder - matvec(change)) < unit
        return jnp.where(helps, solution + change, solution)

    solution = jnp.zeros_like(like)
    if like.shape == rhs.shape:
        entrywise = accuracy / len(rhs) ** 0.5
        cycles = max(2, max_products // _RESTART)
        solution = improve(
            lineax.GMRES(0.0, entrywise, max_steps=cycles, restart=_RESTART), solution
        )
    lsmr = lineax.LSMR(accuracy, 0.0, max_steps=max_products, conlim=1 / jnp.finfo(rhs.dtype).eps)
    unsolved = jnp.linalg.norm(rhs - matvec(solution)) > 10 * goal
    return when(unsolved, lambda solution: improve(lsmr, solution), solution)
