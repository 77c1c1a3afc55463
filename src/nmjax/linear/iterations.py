"""Linear systems that are known only by their products with vectors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import apply_if, while_loop
from nmjax.core.scale import largest, safe_divisor
from nmjax.linear.elimination import LinearMap
from nmjax.linear.probing import probe

_RESTART = 30
_MAX_PRODUCTS = 30_000
# Products with small systems are cheap, so BiCG may take this many over the size, up to tenfold.
_WORK = 10**9
_ROUNDS = 4
_LEAST_NORM_STEPS = 30


def solve_iteratively(
    matvec: LinearMap, like: Array, rhs: Array, accuracy: Scalar | float, max_products: int
) -> Array:
    """Solve `matvec(d) = rhs` to a relative accuracy, for a `d` shaped as `like`.

    GMRES goes first. LSMR takes over what it leaves, and all of a system that is not square.
    """
    solution = jnp.zeros_like(like)
    if like.shape == rhs.shape:
        solution = _improve(matvec, rhs, solution, "gmres", accuracy, max_products)
    unsolved = jnp.linalg.norm(rhs - matvec(solution)) > 10 * accuracy * jnp.linalg.norm(rhs)
    return apply_if(
        unsolved, lambda x: _improve(matvec, rhs, x, "lsmr", accuracy, max_products), solution
    )


def solve_or_nan(matvec: LinearMap, rhs: Array, weights: Array) -> Array:
    """The solution of a square system, about as accurate as by elimination, or else NaN.

    BiCG goes first: if `weights * matvec(d)` is symmetric, it is the conjugate gradient method,
    which no restart slows down. Then come GMRES, and LSMR for a least-squares solution.
    """
    eps, unit = float(jnp.finfo(rhs.dtype).eps), safe_divisor(largest(rhs))
    rhs, accuracy = rhs / unit, eps**0.85
    small = eps**0.75 * jnp.linalg.norm(rhs)
    pull = jax.linear_transpose(matvec, rhs)

    def transposed(vector: Array) -> Array:
        return pull(vector)[0]

    def refine(last: _Round) -> _Round:
        # After a breakdown, an irregular shadow breaks the symmetry that caused it.
        shadow = jnp.where(last.failures == 0, weights * last.remainder, probe(last.number, rhs))
        goal = jnp.minimum(accuracy * jnp.linalg.norm(rhs), 1e-4 * jnp.linalg.norm(last.remainder))
        goal = jnp.maximum(goal, accuracy * jnp.linalg.norm(last.remainder))
        change, converged = _bicg(matvec, transposed, last.remainder, shadow, goal)
        solution = jnp.where(converged, last.solution + change, last.solution)
        remainder = rhs - matvec(solution)
        # Rounding keeps an ill-conditioned system's remainder up. A correction shows the error.
        settled = converged & (jnp.linalg.norm(change) <= eps**0.25 * jnp.linalg.norm(solution))
        solved = settled | (jnp.linalg.norm(remainder) <= small)
        return _Round(solution, remainder, solved, last.number + 1, last.failures + ~converged)

    def going(last: _Round) -> Scalar:
        return ~last.solved & (last.number < _ROUNDS) & (last.failures < 2)

    def by_gmres(pair: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        solution = _improve(matvec, rhs, pair[0], "gmres", accuracy, _MAX_PRODUCTS)
        return solution, jnp.linalg.norm(rhs - matvec(solution)) <= small

    def by_lsmr(pair: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        solution = _improve(matvec, rhs, jnp.zeros_like(rhs), "lsmr", accuracy, _MAX_PRODUCTS)
        remainder = rhs - matvec(solution)
        # The dense solver, too, takes singular values of this size for zero.
        orthogonal = jnp.linalg.norm(transposed(remainder)) <= eps**0.75 * (
            jnp.linalg.norm(remainder) * jnp.linalg.norm(matvec(probe(0, rhs))) / len(rhs) ** 0.5
        )
        return solution, orthogonal | (jnp.linalg.norm(remainder) <= small)

    none = jnp.int32(0)
    last = while_loop(going, refine, _Round(jnp.zeros_like(rhs), rhs, small == 0, none, none))
    pair = last.solution, last.solved
    for method in by_gmres, by_lsmr:
        pair = apply_if(~pair[1] & jnp.all(jnp.isfinite(last.remainder)), method, pair)
    return jnp.where(pair[1], unit * pair[0], jnp.nan)


class _Round(NamedTuple):
    solution: Array
    remainder: Array
    solved: Scalar
    number: Scalar
    failures: Scalar


class _Biconjugate(NamedTuple):
    solution: Array
    remainders: tuple[Array, Array]  # The system's, and its transposed shadow's.
    directions: tuple[Array, Array]
    product: Scalar  # Of the remainders.
    norm: Scalar  # Of the first of them.
    least: Scalar  # The last norm that halved the one before,
    least_step: Scalar  # and when.
    steps: Scalar


def _bicg(
    matvec: LinearMap, transposed: LinearMap, rhs: Array, shadow: Array, goal: Scalar
) -> tuple[Array, Scalar]:
    """Fletcher's biconjugate gradients, and whether the remainder's norm reached the goal."""
    limit = min(max(_WORK // len(rhs), _MAX_PRODUCTS), 10 * _MAX_PRODUCTS)
    first = jnp.linalg.norm(rhs)
    rhs, goal, shadow = rhs / first, goal / first, shadow / largest(shadow)

    def advance(now: _Biconjugate) -> _Biconjugate:
        images = matvec(now.directions[0]), transposed(now.directions[1])
        length = now.product / jnp.sum(now.directions[1] * images[0])
        remainders = jax.tree.map(lambda r, image: r - length * image, now.remainders, images)
        product, norm = jnp.sum(remainders[0] * remainders[1]), jnp.linalg.norm(remainders[0])
        progress = norm < now.least / 2
        return _Biconjugate(
            now.solution + length * now.directions[0],
            remainders,
            jax.tree.map(lambda r, d: r + product / now.product * d, remainders, now.directions),
            product,
            norm,
            jnp.where(progress, norm, now.least),
            jnp.where(progress, now.steps, now.least_step),
            now.steps + 1,
        )

    def going(now: _Biconjugate) -> Scalar:
        # Even conjugate gradients may show no progress for as many steps as there are unknowns.
        patient = now.steps < jnp.minimum(2 * now.least_step + 10 * len(rhs), limit)
        return (goal < now.norm) & (now.norm * jnp.finfo(rhs.dtype).eps < 1) & patient

    pair, one, none = (rhs, shadow), jnp.ones_like(first), jnp.int32(0)
    start = _Biconjugate(0 * rhs, pair, pair, jnp.sum(rhs * shadow), one, one, none, none)
    last = while_loop(going, advance, start)
    return first * last.solution, last.norm <= goal


def _improve(
    matvec: LinearMap,
    rhs: Array,
    solution: Array,
    method: str,
    accuracy: Scalar | float,
    max_products: int,
) -> Array:
    """`solution`, corrected by one of lineax's solvers if that helps, whatever it reports."""
    import lineax  # Here, because it is slow to import and most solves never need it.

    solver: lineax.AbstractLinearSolver
    if method == "gmres":
        cycles = max(2, max_products // _RESTART)
        solver = lineax.GMRES(0.0, accuracy / len(rhs) ** 0.5, max_steps=cycles, restart=_RESTART)
    else:
        conlim = 1 / jnp.finfo(rhs.dtype).eps
        solver = lineax.LSMR(accuracy, 0.0, max_steps=max_products, conlim=conlim)
    structure = jax.ShapeDtypeStruct(solution.shape, solution.dtype)
    operator = lineax.FunctionLinearOperator(matvec, structure)
    remainder = rhs - matvec(solution)
    # Lineax's tolerances are static and absolute in part; this scaling makes them relative.
    unit = safe_divisor(jnp.linalg.norm(remainder))
    change = lineax.linear_solve(operator, remainder / unit, solver, throw=False).value * unit
    helps = jnp.linalg.norm(remainder - matvec(change)) < unit
    return jnp.where(helps, solution + change, solution)


def least_norm(push: LinearMap, pull: LinearMap, rhs: Array) -> tuple[Array, Scalar]:
    """The shortest solution of a singular system, if a few steps of CGLS find one, and whether.

    Small games compile this into their steps, for which lineax's LSMR is too large a program.
    """
    slope = pull(rhs)
    first = jnp.sum(slope**2)
    enough = jnp.finfo(rhs.dtype).eps ** 1.4 * first

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, solution, remainder, direction, old = carry
        image = push(direction)
        length = old / jnp.sum(image**2)
        remainder -= length * image
        new = jnp.sum((slope := pull(remainder)) ** 2)
        return (
            steps + 1,
            solution + length * direction,
            remainder,
            slope + new / old * direction,
            new,
        )

    start: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(slope), rhs, slope, first
    end = while_loop(lambda c: (c[0] < _LEAST_NORM_STEPS) & (c[4] > enough), step, start)
    return end[1], jnp.sum(end[2] ** 2) < 1e-6 * jnp.sum(rhs**2)
