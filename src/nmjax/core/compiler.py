"""XLA's settings for a plain call. Under the caller's own `jit`, the caller's settings stand."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from nmjax.tracing.lifting import Lifted

# JAX 0.10 still has XLA's older CPU code generator, which compiles most solves sooner.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

# Unoptimised code compiles in little over half the time, and takes twice as long. Up to this many
# operations for a Jacobian, that loss is small beside the tracing that every plain call does.
_LIGHT = 2**15


def compiler_options(inputs: PyTree) -> dict[str, Any]:
    nodes = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Lifted))
    functions = [node for node in nodes if isinstance(node, Lifted)]
    unknowns = sum(np.size(node) for node in jax.tree.leaves([node.zeros() for node in functions]))
    unknowns += sum(getattr(node, "size", 0) for node in nodes)
    work = unknowns * (unknowns + sum(function.work for function in functions))
    light = functions and work <= _LIGHT and jax.default_backend() == "cpu"
    return QUICK_COMPILE | ({"xla_backend_optimization_level": 0} if light else {})
