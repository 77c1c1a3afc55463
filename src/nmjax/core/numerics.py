"""The settings of JAX under which a solve is traced."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def usual_numerics() -> Iterator[None]:
    """For a solve, and for each rule of ours that JAX calls after the solve has returned.

    Our array code counts on NumPy's broadcasting, which a caller may have forbidden. And a GPU
    rounds the factors of a float32 product to three digits, unless a precision is named.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"),
    ):
        yield
