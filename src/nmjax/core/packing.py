"""Carrying a pytree of many leaves into and out of compiled code as one vector."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.core.trees import Layout, ravel


def join_on_host(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.asarray(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def join(tree: PyTree) -> Array:
    """Like `ravel`, in a form that XLA cancels against the slices that made the leaves."""
    leaves = jax.tree.leaves(tree)
    return jnp.stack(leaves).ravel() if len(set(map(np.shape, leaves))) == 1 else ravel(tree)


def cut_on_host(vector: Array, layout: Layout) -> PyTree:
    ends = np.cumsum([math.prod(shape) for shape in layout.shapes])
    pieces = list(map(np.reshape, np.split(np.asarray(vector), ends[:-1]), layout.shapes))
    return layout.treedef.unflatten(jax.device_put(pieces))
