"""`vmap` with the members along the last axis of every array, where a CPU takes several at once.

JAX puts them first, so that the innermost loops run over the few entries of one small problem.
An operation that has no rule here is left to `vmap`. Nothing here may carry a derivative.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from nmjax.core.flags import follow_flags
from nmjax.core.loops import is_vote

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "clamp", "select_n"),
    *("and", "or", "xor", "eq", "ne", "lt", "le", "gt", "ge"),
}
_MOST_CHOICES = 16  # From so few rows, a `select` picks more quickly than a gather.


class _Value(NamedTuple):
    array: Any
    mapped: bool


def in_lanes(
    jaxpr: Any, inputs: Sequence[Array], mapped: Sequence[bool], width: int
) -> list[Array]:
    """A program's results for `width` members, which lead the results and the mapped inputs."""
    arrays = [jnp.moveaxis(a, 0, -1) if flag else a for a, flag in zip(inputs, mapped, strict=True)]
    lanes = _Lanes(width)
    results = lanes.run(jaxpr, [*map(_Value, arrays, mapped)])
    return [jnp.moveaxis(lanes.spread(value), -1, 0) for value in results]


def suits_lanes(equation: Any) -> bool:
    """Whether it is indifferent to which values are mapped, since more are than under `vmap`.

    Equinox's loops and errors rely on some that are not, and a callback would show that both
    branches of a `cond` now run.
    """
    name = equation.primitive.name
    return not (name.startswith("unvmap") or name == "nonbatchable" or name.endswith("callback"))


class _Lanes:
    def __init__(self, width: int) -> None:
        self.width = width

    def spread(self, value: _Value, shape: Any = None) -> Array:
        """With an axis for the members, and each member broadcast to `shape`."""
        own = jnp.shape(value.array)[: -1 if value.mapped else None]
        shape = own if shape is None else shape
        if value.mapped and own == shape:
            return value.array
        axes = (*range(len(own)), *[len(shape)] * value.mapped)
        return jax.lax.broadcast_in_dim(value.array, (*shape, self.width), axes)

    def run(self, jaxpr: Any, inputs: Sequence[_Value]) -> list[_Value]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._evaluate(equation, [*map(read, equation.invars)])
            known.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _call(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        return self.run(closed.jaxpr, [*(_Value(c, False) for c in closed.consts), *inputs])

    def _arrays(self, values: Sequence[_Value], mapped: Sequence[bool]) -> list[Array]:
        return [self.spread(v) if flag else v.array for v, flag in zip(values, mapped, strict=True)]

    def _evaluate(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        name, params, flags = equation.primitive.name, equation.params, [v.mapped for v in inputs]
        if not any(flags):
            return [_Value(a, False) for a in _bind(equation, *(v.array for v in inputs))]
        if is_vote(equation):
            return [_Value(_bind(equation, jnp.any(inputs[0].array))[0], False)]
        if name in _CALLS:
            return self._call(params[_CALLS[name]], inputs)
        if name == "while":
            return self._loop(params, inputs)
        if _is_common_branch(equation, flags):
            mapped = _results_mapped(equation, flags)
            branches = [
                lambda branch=branch: self._arrays(self._call(branch, inputs[1:]), mapped)
                for branch in params["branches"]
            ]
            return [*map(_Value, jax.lax.switch(inputs[0].array, branches), mapped)]
        return [_Value(array, True) for array in self._operate(equation, inputs)]

    def _operate(self, equation: Any, inputs: list[_Value]) -> list[Array]:
        name, params, first = equation.primitive.name, equation.params, inputs[0].array
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        if name in _ELEMENTWISE:
            return _bind(equation, *(self.spread(value, shape) for value in inputs))
        if name in ("concatenate", "stack"):
            return _bind(equation, *map(self.spread, inputs))
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape))
            return [jax.lax.broadcast_in_dim(first, (*shape, self.width), axes)]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [first.reshape(*shape, self.width)]
        if name == "transpose":
            return [jax.lax.transpose(first, (*params["permutation"], len(shape)))]
        if name == "dynamic_slice" and _has_few_choices(equation):
            return [self._window(inputs[0], inputs[1:], shape)]
        places = [-1 if value.mapped else None for value in inputs]
        return jax.vmap(lambda *a: _bind(equation, *a), places, -1)(*(v.array for v in inputs))

    def _window(self, whole: _Value, starts: Sequence[_Value], shape: tuple[int, ...]) -> Array:
        array = self.spread(whole)
        for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
            if not start.mapped:
                array = jax.lax.dynamic_slice_in_dim(
                    array, start.array, size, axis, allow_negative_indices=False
                )
                continue
            choices = range(array.shape[axis] - size + 1)
            array, *later = (jax.lax.slice_in_dim(array, at, at + size, 1, axis) for at in choices)
            for at, part in enumerate(later, start=1):
                array = jnp.where(start.array >= at, part, array)
        return array

    def _loop(self, params: Any, inputs: list[_Value]) -> list[_Value]:
        for_test, for_body, first = _loop_inputs(params, inputs)
        mapped, apart = _carry_mapped(params, [value.mapped for value in inputs])

        def going(carry: list[Array]) -> Array:
            values = [*for_test, *map(_Value, carry, mapped)]
            return self._call(params["cond_jaxpr"], values)[0].array

        def turn(pair: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            live, old = pair
            values = [*for_body, *map(_Value, old, mapped)]
            new = self._arrays(self._call(params["body_jaxpr"], values), mapped)
            if live.ndim:
                new = [
                    jnp.where(_leading(live, a, apart), a, b) for a, b in zip(new, old, strict=True)
                ]
            return going(new), new

        carry = self._arrays(first, mapped)
        last = jax.lax.while_loop(lambda pair: jnp.any(pair[0]), turn, (going(carry), carry))[1]
        return [*map(_Value, last, mapped)]


def _leading(test: Array, carry: Array, mapped: bool) -> Array:
    """A loop's test, to broadcast. If the loop is itself in a `vmap`, their first axes agree."""
    own = test.ndim - mapped
    return jnp.expand_dims(test, range(own, carry.ndim - mapped))


def _bind(equation: Any, *arrays: Any) -> list[Array]:
    primitive = equation.primitive
    found = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]


def _has_few_choices(equation: Any) -> bool:
    return all(length <= _MOST_CHOICES for length in equation.invars[0].aval.shape)


def _is_common_branch(equation: Any, mapped: Sequence[bool]) -> bool:
    """Whether it is a `cond` in which all members go the same way, chosen at run time."""
    is_cond = equation.primitive.name == "cond" and not equation.params.get("branches_platforms")
    return is_cond and not mapped[0]


def _loop_inputs(params: Any, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of the test and of the body, and the carry."""
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return inputs[:middle], inputs[middle:end], inputs[end:]


def _outputs_mapped(closed: Any, inputs: Sequence[bool]) -> list[bool]:
    return follow_flags(closed.jaxpr, inputs, _results_mapped)


def _results_mapped(equation: Any, inputs: list[bool]) -> list[bool]:
    name, params = equation.primitive.name, equation.params
    if not any(inputs) or is_vote(equation):
        return [False] * len(equation.outvars)
    if name in _CALLS:
        return _outputs_mapped(params[_CALLS[name]], inputs)
    if name == "while":
        return _carry_mapped(params, inputs)[0]
    if _is_common_branch(equation, inputs):
        each = [_outputs_mapped(branch, inputs[1:]) for branch in params["branches"]]
        return [*map(any, zip(*each, strict=True))]
    return [True] * len(equation.outvars)


def _carry_mapped(params: Any, inputs: list[bool]) -> tuple[list[bool], bool]:
    """Which parts of a loop's carry differ between members, and whether its test does."""
    for_test, for_body, carry = _loop_inputs(params, inputs)
    while not _outputs_mapped(params["cond_jaxpr"], for_test + carry)[0]:
        after = _outputs_mapped(params["body_jaxpr"], for_body + carry)
        if (wider := [a or b for a, b in zip(carry, after, strict=True)]) == carry:
            return carry, False
        carry = wider
    return [True] * len(carry), True
