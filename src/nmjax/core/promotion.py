"""The library's array code counts on NumPy's broadcasting, which a caller may have forbidden."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """For a solve, and for each rule of ours that JAX calls after the solve has returned."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
