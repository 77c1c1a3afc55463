"""Other ways to compile than the one that conftest.py sets."""

import functools

import jax

# For tests whose problems are tiny, so that compiling is all of their cost.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
# With JAX's default code generator, which a user's own `jit` gets.
default_jit = functools.partial(
    jax.jit,
    compiler_options={"xla_cpu_use_fusion_emitters": True}
    if jax.__version_info__ < (0, 11)
    else {},
)
