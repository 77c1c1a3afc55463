"""Running a small program as one kernel on the CPU.

XLA's runtime hands out a program's operations one by one, which costs more than their arithmetic
when arrays are short. It compiles the very smallest loops whole, and marks them by an attribute.
That works for larger ones too, as long as they need nothing of the runtime.
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

Result = TypeVar("Result")

# The attribute is not documented, so only releases that the tests have run on get it.
_TESTED = jax.__version_info__ < (0, 13)
# Beyond these, compiling takes longer, and XLA may hand an operation to a library.
_MOST_ENTRIES = 64
_MOST_OPERATIONS = 6000
_SELF_CONTAINED = frozenset(
    """
    abs acos add add_any and asin atan atan2 broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call div dot_general dynamic_slice
    dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le
    log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev rsqrt scan select_n shift_right_logical sign
    sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    while xor
    """.split()  # noqa: SIM905
)


def in_one_kernel(fn: Callable[[], Result]) -> Result:
    """`fn()`, which must carry no derivative. A batch of them runs as it otherwise would."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)()
    jaxpr = program.jaxpr

    @jax.jit
    def plain(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, inputs)

    def whole(*inputs: Array) -> list[Array]:
        return set_xla_metadata(plain(*inputs), xla_cpu_small_call="true", inlineable="false")

    @jax.custom_batching.custom_vmap
    def single(*inputs: Array) -> list[Array]:
        return jax.lax.platform_dependent(*inputs, cpu=whole, default=plain)

    @single.def_vmap
    def batched(count: int, mapped: list[bool], *inputs: Array) -> tuple[Any, Any]:
        results = jax.vmap(plain, tuple(0 if axis else None for axis in mapped))(*inputs)
        return results, [True] * len(results)

    results = (single if _suits(jaxpr) else plain)(*program.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _suits(jaxpr: Any) -> bool:
    # These flags send more operations to libraries.
    if not _TESTED or re.search("[xyd]nn", os.environ.get("XLA_FLAGS", "")):
        return False
    return all(
        count < _MOST_OPERATIONS and _is_self_contained(equation)
        for count, equation in enumerate(_equations(jaxpr))
    )


def _is_self_contained(equation: Any) -> bool:
    name, arrays = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    if name not in _SELF_CONTAINED or not all(map(_is_short, arrays)):
        return False
    # A product of two matrices may go to a library even if they are small.
    return name != "dot_general" or min(arrays[0].ndim, arrays[1].ndim) == 1


def _is_short(array: Any) -> bool:
    known = all(isinstance(length, int) for length in array.shape)
    real = getattr(array.dtype, "kind", None) in tuple("biuf") and array.dtype != "float16"
    return known and real and math.prod(array.shape) <= _MOST_ENTRIES


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)
