"""Starts on random pieces, from which a solve finds the nearest local optimum and no other."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.binding import bound
from nmjax.core.compiled import compiled
from nmjax.core.solution import Solution
from nmjax.equilibria.mpcc.problem import WithComplementarity
from nmjax.linear.probing import finite, noise


def starts_on_pieces(
    problem: WithComplementarity, args: PyTree, starts: PyTree, like: Solution, seed: int
) -> Solution:
    """A batch of warm starts, in the form of the batch `like`."""
    numbers = np.random.default_rng(seed).integers(2**31, size=len(like.status), dtype=np.int32)
    x, multipliers = _on_pieces(None, _bound(problem, starts, args), starts, numbers)
    return dataclasses.replace(like, x=x, multipliers=multipliers)


def costs_of(problem: WithComplementarity, args: PyTree, x: PyTree) -> np.ndarray:
    """The objective at each of a batch of points."""
    return np.ravel(_costs(None, _bound(problem, x, args), x))


def _bound(problem: Any, batch: PyTree, args: PyTree) -> Any:
    return bound(problem, jax.tree.map(lambda leaf: np.asarray(leaf)[0], batch), args)


@compiled
def _costs(_: None, problem: WithComplementarity, x: PyTree) -> Array:
    return jax.vmap(lambda x: problem._objective(x, None))(x)


@compiled
def _on_pieces(_: None, problem: Any, starts: PyTree, numbers: Array) -> tuple[PyTree, Any]:
    def one(x0: PyTree, number: Scalar) -> tuple[PyTree, Any]:
        system = problem.system(x0)
        pairs, point = system.pairs, system.initial
        gaps = pairs.members(point, pairs.bounds(system.box))[0]
        # Of each pair, the smaller member becomes the zero.
        slacks = jnp.where(noise(number, gaps) > 0, finite(2 * gaps), 0)
        return system.unpack(point.at[pairs.slacks].set(slacks))

    return jax.lax.map(lambda inputs: one(*inputs), (starts, numbers))
