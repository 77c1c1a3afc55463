"""`jit` for arguments that mix numbers with functions, without recompiling for new numbers."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")

_VALUES = (jax.Array, np.ndarray, np.generic, float)
# JAX 0.10 still has XLA's older CPU code generator, which compiles a solve three times faster.
_QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or another transformation."""
    return get_opaque_trace_state() != _UNTRACED


def compiled(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `fn(options, *trees)`. `options`, and leaves that are not numbers, are static.

    A Python integer may be a value or a size. It is traced, so that a new value costs no
    compilation, unless tracing it fails.
    """

    @functools.wraps(fn)
    def run(signature: Any, *values: Any) -> Result:
        options, treedef, static = signature
        supply = iter(values)
        leaves = [next(supply) if leaf is None else leaf for leaf in static]
        return fn(options, *treedef.unflatten(leaves))

    # Only the outermost `jit` may set compiler options.
    nested = jax.jit(run, static_argnums=0)
    outermost = jax.jit(run, static_argnums=0, compiler_options=_QUICK_COMPILE)
    needs_static_integers: set[int] = set()

    def call(options: Hashable, *trees: Any) -> Result:
        run = nested if tracing() else outermost
        leaves, treedef = jax.tree.flatten(trees)
        static, values = _partition(leaves, trace_integers=True)
        signature = options, treedef, static
        if not needs_static_integers or hash(signature) not in needs_static_integers:
            try:
                return run(signature, *values)
            except (TypeError, IndexError, ValueError, OverflowError):
                if not any(type(leaf) is int for leaf in values):
                    raise
        static, values = _partition(leaves, trace_integers=False)
        result = run((options, treedef, static), *values)
        needs_static_integers.add(hash(signature))
        return result

    return call


def _partition(leaves: list[Any], trace_integers: bool) -> tuple[tuple[Any, ...], list[Any]]:
    static: list[Any] = []
    values = []
    for leaf in leaves:
        if isinstance(leaf, _VALUES) or (trace_integers and type(leaf) is int):
            static.append(None)
            values.append(leaf)
        elif isinstance(leaf, Hashable):
            static.append(leaf)
        else:
            # Compiling it in would silently ignore any later change to it.
            raise TypeError(
                f"The problem or `args` holds a {type(leaf).__name__}, which is neither an array "
                "nor a pytree. Use an array, a dict, a NamedTuple or an equinox.Module."
            )
    return tuple(static), values
