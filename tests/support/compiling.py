"""Compilation for tests whose problems are tiny, so that compiling is all of their cost."""

import functools

import jax

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
