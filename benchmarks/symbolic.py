"""A JAX function as a CasADi expression, so that IPOPT runs with no call back into Python."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "ne")},
    **{name: getattr(casadi, name) for name in ("exp", "log", "sin", "cos", "sqrt", "erf")},
    **{name: getattr(casadi, name) for name in ("asin", "acos", "atan", "tan", "tanh", "sign")},
    **{name: getattr(casadi, f"f{name}") for name in ("abs", "max", "min")},
    "square": lambda value: value**2,
    "div": operator.truediv,
    "convert_element_type": lambda value: value,
    "select_n": lambda which, if_false, if_true: casadi.if_else(which, if_true, if_false),
}
_MOVING = {
    *("slice", "squeeze", "broadcast_in_dim", "concatenate", "reshape", "transpose"),
    *("rev", "copy", "gather", "scatter", "stack", "unstack", "split"),
}


def symbolic(fn: Callable[[jax.Array], Sequence[jax.Array]], x: casadi.SX) -> list[casadi.SX]:
    """The outputs of `fn` at the symbols `x`, each as a column."""
    entries = _objects(casadi.vertsplit(x))
    outputs = _run(jax.make_jaxpr(fn)(np.zeros(x.numel())), [entries])
    return [casadi.vertcat(casadi.SX(0, 1), *np.ravel(output)) for output in outputs]


def _objects(entries: Sequence[Any]) -> np.ndarray:
    array = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        array[index] = entry
    return array


def _run(closed: ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, Literal) else known[atom])

    for equation in jaxpr.eqns:
        results = _apply(equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params

    def bind(*arrays: Any) -> list[Any]:
        results = equation.primitive.bind(*arrays, **params)
        return results if equation.primitive.multiple_results else [results]

    if name == "jit":
        return _run(params["jaxpr"], operands)
    if all(operand.dtype != object for operand in operands):
        return bind(*operands)
    if name in _ELEMENTWISE:
        return [_map(_ELEMENTWISE[name], *operands)]
    if name == "integer_pow":
        return [_map(lambda value: value ** params["y"], *operands)]
    if name in _MOVING:
        return _moved(bind, operands, has_indices=name in ("gather", "scatter"))
    return [_multilinear(bind, operands, product=name == "dot_general")]


def _map(fn: Callable[..., Any], *operands: np.ndarray) -> np.ndarray:
    arrays = np.broadcast_arrays(*operands)
    rows = zip(*(array.ravel().tolist() for array in arrays), strict=True)
    return _objects([fn(*row) for row in rows]).reshape(arrays[0].shape)


def _moved(bind: Callable[..., Any], operands: list[np.ndarray], has_indices: bool) -> list[Any]:
    """An operation that only moves entries is run on their positions."""
    pool: list[Any] = []
    positions = []
    for place, operand in enumerate(operands):
        if has_indices and place == 1:
            positions.append(operand)
            continue
        positions.append(len(pool) + np.arange(operand.size, dtype=float).reshape(operand.shape))
        pool += operand.ravel().tolist()
    moved = [np.asarray(result, int) for result in bind(*positions)]
    return [_objects(pool)[result.ravel()].reshape(result.shape) for result in moved]


def _multilinear(bind: Callable[..., Any], operands: list[np.ndarray], product: bool) -> np.ndarray:
    """A sum, or a product of two arrays, from its constant matrix of coefficients."""
    data = [place for place, operand in enumerate(operands) if operand.dtype.kind in "fO"]
    zeros = [np.zeros(operands[place].shape) for place in data]
    columns = [casadi.vertcat(*operands[place].ravel().tolist()) for place in data]

    def flat(*arrays: Any) -> jax.Array:
        given = dict(zip(data, arrays, strict=True))
        return bind(*(given.get(place, operand) for place, operand in enumerate(operands)))[0]

    shape, ones = flat(*zeros).shape, [zero + 1 for zero in zeros]
    if not product and not np.allclose(flat(*(-2 * one for one in ones)), -2 * flat(*ones)):
        raise NotImplementedError("An operation is neither linear nor in `_ELEMENTWISE`.")
    if product:
        matrices = [jax.jacfwd(jax.jacfwd(flat, 0), 1)(*zeros)]
        columns = [casadi.kron(*columns)]
    else:
        matrices = jax.jacfwd(flat, range(len(data)))(*zeros)
    total = sum(
        casadi.sparsify(casadi.DM(np.asarray(matrix).reshape(-1, column.numel()))) @ column
        for matrix, column in zip(matrices, columns, strict=True)
    )
    return _objects(casadi.vertsplit(casadi.densify(casadi.SX(total)))).reshape(shape)
