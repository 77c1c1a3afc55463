"""When Python's integers may be traced: only while their arithmetic fits a machine integer."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

_SUMS = ("add", "sub")
_GROWING = (*_SUMS, "mul", "integer_pow", "pow", "shift_left")
# No result of these is larger than the largest operand.
_BOUNDED = (
    *("abs", "and", "clamp", "convert_element_type", "copy", "div", "max", "min", "neg", "or"),
    *("rem", "select_n", "shift_right_arithmetic", "shift_right_logical", "sign", "xor"),
    *("pvary", "reshape", "stop_gradient"),
)
_HUGE = 2**64


class _Operation(NamedTuple):
    name: str
    operands: tuple[int, ...]  # Positions of earlier operations.
    number: int  # A literal's value, an argument's position, or an exponent.


class _Value(NamedTuple):
    operation: int | None  # None unless it is a scalar integer that the operations give.
    varies: bool  # With the integer arguments.


_UNKNOWN = _Value(None, False)


class Arithmetic:
    """What a traced program computes from some scalar integer arguments and literals alone.

    Python would have computed that exactly. A traced exponent makes a chain of repeated squares,
    which never fits, so `10 ** -digits` is caught too.
    """

    def __init__(self, jaxpr: Any, positions: Sequence[int]) -> None:
        self._operations = [_Operation("argument", (), at) for at in positions]
        self._limits: dict[int, int] = {}
        if positions:
            self._follow(
                jaxpr, {jaxpr.invars[at]: _Value(k, True) for k, at in enumerate(positions)}
            )
        needed = set(self._limits)
        for position in reversed(range(len(self._operations))):
            if position in needed:
                needed.update(self._operations[position].operands)
        self._needed = sorted(needed)

    def fits(self, arguments: Sequence[Any]) -> bool:
        """Whether no intermediate result can overflow, by bounds on their sizes."""
        sizes: dict[int, int] = {}
        for position in self._needed:
            name, operands, number = self._operations[position]
            number = abs(int(arguments[number])) if name == "argument" else number
            sizes[position] = _bound(name, [sizes[at] for at in operands], number)
        return all(sizes[position] <= limit for position, limit in self._limits.items())

    def _follow(self, jaxpr: Any, known: dict[Any, _Value]) -> list[_Value]:
        def read(atom: Any) -> _Value:
            if not isinstance(atom, Literal):
                return known.get(atom, _UNKNOWN)
            if not _is_integer(atom):
                return _UNKNOWN
            return _Value(self._add("literal", (), abs(int(atom.val))), False)

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            results = [self._result(equation, operands)] * len(equation.outvars)
            for inner, passed in _calls(equation, operands):
                returned = self._follow(inner, dict(zip(inner.invars, passed, strict=False)))
                if equation.primitive.name in ("jit", "custom_jvp_call"):
                    results = returned
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _result(self, equation: Any, operands: list[_Value]) -> _Value:
        name, varies = equation.primitive.name, any(value.varies for value in operands)
        sources: Any = tuple(value.operation for value in operands[name == "select_n" :])
        if name not in _GROWING + _BOUNDED or None in sources or not _is_integer(*equation.outvars):
            return _Value(None, varies)
        position = self._add(name, sources, equation.params.get("y", 0))
        if varies and name in _GROWING:
            self._limits[position] = np.iinfo(equation.outvars[0].aval.dtype).max
        return _Value(position, varies)

    def _add(self, name: str, operands: tuple[int, ...], number: int) -> int:
        self._operations.append(_Operation(name, operands, number))
        return len(self._operations) - 1


def _is_integer(atom: Any) -> bool:
    dtype = getattr(atom.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind == "i" and atom.aval.shape == ()


def _calls(equation: Any, operands: list[Any]) -> list[tuple[Any, list[Any]]]:
    """The programs inside an equation, each with the operands that it is passed."""
    params = equation.params
    if equation.primitive.name == "while":
        first, count = params["cond_nconsts"], params["body_nconsts"]
        calls = [
            (params["cond_jaxpr"], operands[:first]),
            (params["body_jaxpr"], operands[first : first + count]),
        ]
    elif equation.primitive.name == "cond":
        calls = [(branch, operands[1:]) for branch in params["branches"]]
    else:
        calls = [(params[key], operands) for key in ("jaxpr", "call_jaxpr") if key in params]
    return [(getattr(inner, "jaxpr", inner), passed) for inner, passed in calls]


def _bound(name: str, sizes: list[int], number: int) -> int:
    if name in _SUMS:
        return sum(sizes)
    if name == "mul":
        return min(math.prod(sizes), _HUGE)
    if name == "shift_left":
        return min(sizes[0] << min(sizes[1], 64), _HUGE)
    if name in ("integer_pow", "pow"):
        return min(sizes[0] ** min(max([number, *sizes[1:]]), 64), _HUGE)
    return max([number, *sizes])
