"""Rewriting a program so that each stretch of self-contained equations is one kernel."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var, new_jaxpr_eqn, no_effects
from jax.extend.core.primitives import closed_call_p
from jax.interpreters import mlir
from jaxtyping import Array

from nmjax.core.kernels.substitutes import MOST_ENTRIES, substitute
from nmjax.core.promotion import usual_promotion

# In operations on scalars. A shorter stretch is better fused with its neighbours, and LLVM's time
# for a longer one grows faster than its length.
_LEAST_COST, _MOST_COST = 200, 5000
_UNROLLED, _ENTRIES_PER_COST = 128, 16  # LLVM writes out the loops over short arrays.
_TYPES = {np.dtype(name) for name in ("bool", "i4", "i8", "u4", "u8", "f4", "f8")}
OPERATIONS = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate convert_element_type copy cos cosh cumsum digamma
    div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow
    iota is_finite le lgamma log log1p logistic lt max min mul ne neg not or pad platform_index pow
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack xor
    """.split()  # noqa: SIM905
)
# Where the slice is, among an equation's inputs and outputs.
_SLICES = {"dynamic_slice": -1, "dynamic_update_slice": 1}
# The parameters that hold the programs which an equation runs.
_PROGRAMS = {
    "cond": ("branches",),
    "custom_jvp_call": ("call_jaxpr",),
    "custom_linear_solve": ("jaxprs",),
    "custom_vjp_call": ("call_jaxpr",),
    "custom_vmap_call": ("call",),
    "in_kernels": ("jaxpr",),
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
}


@usual_promotion()
def grouped(program: ClosedJaxpr) -> ClosedJaxpr:
    return _Grouping().grouped(program)


class _Grouping:
    """A program that is called from many places is rewritten once, and so lowered once."""

    def __init__(self) -> None:
        self._costs: dict[ClosedJaxpr, float] = {}
        self._outside: dict[ClosedJaxpr, ClosedJaxpr] = {}
        self._inside: dict[ClosedJaxpr, ClosedJaxpr] = {}

    def grouped(self, program: ClosedJaxpr) -> ClosedJaxpr:
        if program in self._outside:
            return self._outside[program]
        wanted, backwards = set(_variables(program.jaxpr.outvars)), []
        for equations, cost in reversed(self._stretches(program)):
            if _LEAST_COST <= cost <= _MOST_COST:
                new = _as_kernel([*map(self._self_contained, equations)], wanted, program)
            else:
                new = [_with_programs(equation, self.grouped) for equation in equations]
            wanted.update(v for equation in new for v in _variables(equation.invars))
            backwards += reversed(new)
        return self._outside.setdefault(program, _with_equations(program, backwards[::-1]))

    def _stretches(self, program: ClosedJaxpr) -> list[tuple[list[Any], float]]:
        """With their costs. An equation that fits into no kernel is one by itself."""
        stretches: list[tuple[list[Any], float]] = [([], 0)]
        for equation in program.eqns:
            (equations, total), cost = stretches[-1], self._cost(equation)
            if total + cost <= _MOST_COST:
                equations.append(equation)
                stretches[-1] = equations, total + cost
            else:
                stretches.append(([equation], cost))
        return stretches

    def _cost(self, equation: Any, inner: bool = False) -> float:
        """Of compiling it in a kernel; infinite if none can hold it.

        A whole loop may work through long arrays in short slices. A kernel for one of its turns
        might have to copy them.
        """
        name = equation.primitive.name
        avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        if any(getattr(aval, "dtype", None) not in _TYPES for aval in avals):
            return math.inf
        if inner and name in _SLICES:
            avals = [avals[_SLICES[name]]]
        passes_on = name == "while" or (inner and name == "jit")
        if not passes_on and any(aval.size > MOST_ENTRIES for aval in avals):
            return math.inf
        if name in _PROGRAMS:
            return sum(map(self._total_cost, jax.tree.leaves(_programs(equation))))
        if name not in OPERATIONS and not substitute(equation):
            return math.inf
        return 1 + min(max(aval.size for aval in avals), _UNROLLED) / _ENTRIES_PER_COST

    def _total_cost(self, program: ClosedJaxpr) -> float:
        if program not in self._costs:
            self._costs[program] = sum(self._cost(e, inner=True) for e in program.eqns)
        return self._costs[program]

    def _self_contained(self, equation: Any) -> Any:
        def inner(program: ClosedJaxpr) -> ClosedJaxpr:
            if program not in self._inside:
                equations = [*map(self._self_contained, program.eqns)]
                self._inside[program] = _with_equations(program, equations)
            return self._inside[program]

        if found := substitute(equation):
            return _equation(found, equation.invars, equation.outvars)
        if equation.primitive.name == "in_kernels":
            params = {"call_jaxpr": inner(equation.params["jaxpr"])}
            return equation.replace(primitive=closed_call_p, params=params)
        return _with_programs(equation, inner)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _programs(equation: Any) -> dict[str, Any]:
    return {key: equation.params[key] for key in _PROGRAMS.get(equation.primitive.name, ())}


def _with_programs(equation: Any, change: Callable[[ClosedJaxpr], ClosedJaxpr]) -> Any:
    if equation.primitive.name not in _PROGRAMS:
        return equation
    new = jax.tree.map(change, old := _programs(equation))
    if all(map(operator.is_, jax.tree.leaves(old), jax.tree.leaves(new))):
        return equation
    return equation.replace(params=equation.params | new)


def _with_equations(program: ClosedJaxpr, equations: list[Any]) -> ClosedJaxpr:
    if len(equations) == len(program.eqns) and all(map(operator.is_, equations, program.eqns)):
        return program
    return ClosedJaxpr(program.jaxpr.replace(eqns=equations), program.consts)


def _equation(fn: Callable[..., Any], inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """For a call of a function that traces to one equation."""
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in inputs]
    # JAX keeps something of each such trace while the traced function lives.
    [equation] = jax.make_jaxpr(lambda *arrays: fn(*arrays))(*shapes).eqns
    return equation.replace(invars=[*inputs], outvars=[*outputs])


def _as_kernel(equations: list[Any], wanted: set[Any], around: ClosedJaxpr) -> list[Any]:
    """No equation, if none of the results is wanted."""
    made = dict.fromkeys(variable for equation in equations for variable in equation.outvars)
    if not (outputs := [variable for variable in made if variable in wanted]):
        return []
    read = dict.fromkeys(v for e in equations for v in _variables(e.invars) if v not in made)
    constants = dict(zip(around.jaxpr.constvars, around.consts, strict=True))
    constants |= {v: np.zeros(v.aval.shape, v.aval.dtype) for v in read if not v.aval.size}
    known, inputs = [v for v in read if v in constants], [v for v in read if v not in constants]
    proof, names = Var(jax.typeof(np.int32(0))), around.jaxpr.debug_info.with_unknown_names()
    body = [_equation(_touch, inputs, [proof]), *equations]
    jaxpr = Jaxpr(known, inputs, [*outputs, proof], body, debug_info=names)
    params = {"jaxpr": ClosedJaxpr(jaxpr, [constants[variable] for variable in known])}
    return [new_jaxpr_eqn(inputs, outputs, _kernel, params, no_effects, equations[0].source_info)]


@jax.jit
def _touch(*arrays: Array) -> Array:
    firsts = [jax.lax.reshape(jax.lax.slice(a, [0] * a.ndim, [1] * a.ndim), ()) for a in arrays]
    return sum((first.astype(np.int32) for first in firsts), jnp.int32(0))


def lower_call(context: Any, *inputs: Any, jaxpr: ClosedJaxpr) -> Any:
    return mlir.core_call_lowering(context, *inputs, name="stretch", call_jaxpr=jaxpr)


def _lower_kernel(context: Any, *inputs: Any, jaxpr: ClosedJaxpr) -> Any:
    """XLA aborts the process on a kernel with an input that nothing reads.

    Any may become so as the kernel is simplified, or as XLA moves a constant or an empty array into
    it. So no input is empty, a barrier hides the constant ones, and a last result reads them all.
    """
    if inputs:
        hide = mlir.lower_fun(lambda *arrays: jax.lax.optimization_barrier(arrays))
        inputs = hide(context.replace(avals_out=context.avals_in), *inputs)
    *results, proof = lower_call(context.replace(avals_out=jaxpr.out_avals), *inputs, jaxpr=jaxpr)
    if len(proof.owner.operands) == len(inputs):  # An option of JAX's passes constants too.
        marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
        proof.owner.attributes["mhlo.frontend_attributes"] = mlir.ir.DictAttr.get(
            {key: mlir.ir.StringAttr.get(value) for key, value in marks.items()}
        )
    return results


_kernel = Primitive("kernel")
_kernel.multiple_results = True
_kernel.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals[:-1])
mlir.register_lowering(_kernel, _lower_kernel)
