"""A program's structure as a key: programs with equal keys compute the same function."""

import dataclasses
import functools
import itertools
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nmjax.tracing.jaxprs import bind, is_program, is_tracer, types_of, walk

OURS = "nmjax"
"""Begins the name of a solve's own `jit`. Equal solves share a jaxpr, so it need not be read."""

# A custom derivative is Python code, which shows only in the derivatives. Solvers take two.
_ORDERS = 2
_of_calls: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Slot(NamedTuple):
    """Stands for the value of a literal that has been lifted out."""

    dtype: np.dtype
    place: int


def structure(jaxpr: Any, orders: int = _ORDERS) -> Hashable:
    steps, numbers = [], itertools.count(len(jaxpr.invars))

    def apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if is_idle(equation):
            return operands
        steps.append((operation(equation, orders), *operands))
        return [next(numbers) for _ in equation.outvars]

    def constant(value: Any, aval: Any) -> Hashable:
        return value if isinstance(value, Slot) else (aval.dtype, content(value))

    outputs = walk(jaxpr, range(len(jaxpr.invars)), apply, constant)
    return tuple(_type(variable.aval) for variable in jaxpr.invars), tuple(steps), tuple(outputs)


def is_idle(equation: Any) -> bool:
    """Whether it changes only a weak type, which tells 2.0 from `np.float64(2)`."""
    if equation.primitive.name != "convert_element_type" or equation.params["sharding"]:
        return False
    return equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype


def operation(equation: Any, orders: int = _ORDERS) -> Hashable:
    """Equal for equations that do the same to their operands."""
    name, params = equation.primitive.name, equation.params
    if name in ("custom_jvp_call", "custom_vjp_call"):
        slopes = _derivative(equation, orders - 1) if orders else None
        return name, structure(params["call_jaxpr"], 0), slopes
    if name == "jit":  # JAX keeps its trace, so it is read once.
        inner = params["jaxpr"]
        if inner not in _of_calls and not params["name"].startswith(OURS):
            _of_calls[inner] = Hashed(structure(inner, orders))
        params = params | {"jaxpr": _of_calls.get(inner) or Same(inner)}
    return equation.primitive, equation.ctx, *(_setting(v, orders) for v in params.values())


def _derivative(equation: Any, orders: int) -> Hashable:
    def slopes(*operands: Any) -> Any:
        def call(*operands: Any) -> list[Any]:
            return [*bind(equation, operands)]

        def tangents(values: Any) -> list[Any]:
            floats = jax.dtypes.issubdtype
            return [
                v if floats(v.dtype, np.inexact) else np.zeros(v.shape, jax.dtypes.float0)
                for v in values
            ]

        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, operands, tuple(tangents(operands)))
        values, pull = jax.vjp(call, *operands)
        return values, pull(tangents(values))

    try:
        return structure(jax.make_jaxpr(slopes)(*types_of(equation.invars)), orders)
    except Exception:  # A rule may refuse in any way. It does so again if a solver needs it.
        return None


def _setting(value: Any, orders: int) -> Hashable:
    if value is None or type(value) in (int, bool, str):
        return value
    if is_program(value):
        return structure(value, orders)
    if isinstance(value, tuple | list):
        return tuple(_setting(part, orders) for part in value)
    return content(value) if isinstance(value, np.ndarray) else as_key(value)


def _type(aval: Any) -> Hashable:
    return aval.update(weak_type=False) if getattr(aval, "weak_type", False) else aval


def content(array: Any) -> Hashable:
    """An array's numbers as they are now."""
    if is_tracer(array) or isinstance(array, jax.Ref):
        return Same(array)
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return Same(array)
    array = np.asarray(array)
    return array.shape, array.dtype, array.tobytes()


def as_key(value: Any) -> Hashable:
    """Any object, in a form that can be hashed."""
    if callable(value) and not isinstance(value, type):
        return Same(value)
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return id(type(value)), value  # Since 1, 1.0 and True are equal.


class Hashed:
    """A large key, whose hash is worked out once."""

    def __init__(self, key: Hashable) -> None:
        self.key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hashed) and self._hash == other._hash and self.key == other.key


class Same:
    """Equal for the same object, and for functions of the same code that close over the same."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and _same(self.value, other.value)


def _same(a: Any, b: Any, depth: int = 16) -> bool:
    if a is b:
        return True
    if type(a) is not type(b) or not depth:
        return False
    if isinstance(a, int | float | str | types.CodeType | jax.tree_util.PyTreeDef):
        return a == b
    first, second = _parts(a), _parts(b)
    if first is None or second is None or len(first) != len(second):
        return False
    return all(_same(*pair, depth - 1) for pair in zip(first, second, strict=True))


def _parts(value: Any) -> Sequence[Any] | None:
    """What an object that cannot change is made of."""
    if isinstance(value, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # A variable is not assigned yet.
            return None
        if str(value.__module__).startswith("jax."):  # Its wrappers of callbacks make new dicts.
            cells = [tuple(cell.items()) if type(cell) is dict else cell for cell in cells]
        keywords = tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, value.__globals__, value.__defaults__, keywords, *cells
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.items()
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return value if isinstance(value, tuple) else None
