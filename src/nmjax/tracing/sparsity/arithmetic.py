"""The primitives that combine entries."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from nmjax.tracing.sparsity.facts import Fact, blurred, either, masked, moved
from nmjax.tracing.sparsity.graph import MOST_EDGES, Graph
from nmjax.tracing.sparsity.moves import windows

# Each is zero wherever all its arguments are.
_KEEP_ZEROS = (
    *("abs", "add", "add_any", "clamp", "complex", "conj", "convert_element_type", "expm1"),
    *("imag", "log1p", "max", "min", "neg", "real", "reduce_precision", "sign", "sin", "sqrt"),
    *("square", "sub", "tanh"),
)


def _keeping_zeros(graph: Graph, equation: Any, *facts: Fact) -> Fact:
    return either(graph, facts, equation.outvars[0].aval.shape)


def _product(graph: Graph, equation: Any, left: Fact, right: Fact) -> Fact:
    # A number that happens to be zero is no structure: a later call may bring another.
    left, right = (f if f.shape else f._replace(support=None) for f in (left, right))
    factors = masked(left, right.support), masked(right, left.support)
    return _keeping_zeros(graph, equation, *factors)


def _quotient(graph: Graph, equation: Any, above: Fact, below: Fact) -> Fact:
    return _product(graph, equation, above, Fact(below.shape, below.sources))


def _power(graph: Graph, equation: Any, base: Fact) -> Fact:
    return Fact(base.shape, base.sources, base.support if equation.params["y"] > 0 else None)


def _select(graph: Graph, equation: Any, which: Fact, *cases: Fact) -> Fact:
    if which.value is not None:
        chosen = which.value.astype(int).clip(0, len(cases) - 1)
        if all(case.value is not None for case in cases):
            return Fact.of(np.choose(chosen, [np.asarray(case.value) for case in cases]))
        cases = tuple(masked(case, chosen == number) for number, case in enumerate(cases))
    return _keeping_zeros(graph, equation, *cases, masked(which, np.array(False)))


def _sum(graph: Graph, equation: Any, array: Fact) -> Fact:
    axes = tuple(equation.params["axes"])
    shape = [1 if axis in axes else length for axis, length in enumerate(array.shape)]
    return moved(lambda a: a.squeeze(axes), [blurred(graph, array, axes, shape)])[0]


def _cumulative_sum(graph: Graph, equation: Any, array: Fact) -> Fact:
    if array.sources is None:
        return Fact(array.shape)
    nodes = graph.fresh(array.shape)
    graph.link(nodes, array.sources)
    chain = np.moveaxis(nodes, equation.params["axis"], 0)[
        :: -1 if equation.params["reverse"] else 1
    ]
    graph.link(chain[1:], chain[:-1])
    return Fact(array.shape, nodes)


def _window_sum(graph: Graph, equation: Any, *facts: Fact) -> Fact:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    array, shape = either(graph, facts, facts[0].shape), equation.outvars[0].aval.shape
    if array.sources is None:
        return Fact(shape)
    nodes = windows(array, *(equation.params[name] for name in names)).nodes
    return Fact(shape, graph.merged(nodes, range(len(shape), nodes.ndim)).reshape(shape))


def _within_last_axes(count: Callable[[Any], int]) -> Callable[..., Fact]:
    """The rule for an operation that treats each entry of its leading axes alone."""

    def rule(graph: Graph, equation: Any, *facts: Fact) -> Fact:
        shape = equation.outvars[0].aval.shape
        axes = range(len(shape) - count(equation), len(shape))
        mixed = [blurred(graph, fact, axes, shape) for fact in facts]
        return either(graph, mixed, shape)._replace(support=None)

    return rule


def _contract(graph: Graph, left: Fact, right: Fact) -> Fact:
    """From shapes (batch, rows, inner) and (batch, columns, inner) to (batch, rows, columns)."""
    shape = (*left.shape[:2], right.shape[1])

    def through(moving: Fact, other: Fact) -> np.ndarray | None:
        (batches, rows, _), columns = moving.shape, other.shape[1]
        if moving.sources is None:
            return None
        count = np.count_nonzero(other.nonzero)
        if count == other.nonzero.size or count * rows > MOST_EDGES / 4:
            return np.broadcast_to(graph.merged(moving.nodes, [2]), (batches, rows, columns))
        batch, column, inner = (index[:, None] for index in np.nonzero(other.nonzero))
        targets = (batch * rows + np.arange(rows)) * columns + column
        sources = moving.nodes[batch, np.arange(rows), inner]
        nodes = graph.collected(targets, sources, batches * rows * columns)
        return nodes.reshape(batches, rows, columns)

    first, second = through(left, right), through(right, left)
    halves = Fact(shape, first), Fact(shape, None if second is None else second.swapaxes(1, 2))
    return either(graph, halves, shape)._replace(support=_support_of_product(left, right))


def _support_of_product(left: Fact, right: Fact) -> np.ndarray | None:
    if left.support is None and right.support is None:
        return None
    if left.support is None or right.support is None or left.shape[0] != 1:
        return left.nonzero.any(2, keepdims=True) & np.expand_dims(right.nonzero.any(2), 1)
    first, second = (scipy.sparse.csr_array(fact.nonzero[0]) for fact in (left, right))
    return (first @ second.T).toarray()[None]


def _grouped(fact: Fact, *groups: Sequence[int]) -> Fact:
    """With each group of axes made into one."""
    sizes = [math.prod(fact.shape[axis] for axis in group) for group in groups]
    order = [axis for group in groups for axis in group]
    return moved(lambda a: a.transpose(order).reshape(sizes), [fact._replace(value=None)])[0]


def _dot(graph: Graph, equation: Any, *facts: Fact) -> Fact:
    sides = []
    for fact, inner, batch in zip(facts, *equation.params["dimension_numbers"], strict=True):
        free = [axis for axis in range(len(fact.shape)) if axis not in (*inner, *batch)]
        sides.append(_grouped(fact, batch, free, inner))
    shape = equation.outvars[0].aval.shape
    return moved(lambda a: a.reshape(shape), [_contract(graph, *sides)])[0]


def _convolution(graph: Graph, equation: Any, signal: Fact, kernel: Fact) -> Fact | None:
    params = equation.params
    if params["batch_group_count"] != 1:
        return None
    groups, orders = params["feature_group_count"], params["dimension_numbers"]
    (signal,) = moved(lambda a: a.transpose(orders.lhs_spec), [signal._replace(value=None)])
    (kernel,) = moved(lambda a: a.transpose(orders.rhs_spec), [kernel._replace(value=None)])
    width, rank = kernel.shape[1], len(kernel.shape)
    patches = windows(
        signal,
        (1, *kernel.shape[1:]),
        (1, width, *params["window_strides"]),
        ((0, 0), (0, 0), *params["padding"]),
        (1, 1, *params["lhs_dilation"]),
        (1, 1, *params["rhs_dilation"]),
    )
    left = _grouped(patches, [1], [0, *range(2, rank)], range(rank, 2 * rank))
    (right,) = moved(lambda a: a.reshape(groups, -1, left.shape[2]), [kernel])
    count, _, *places = patches.shape[:rank]

    def arranged(result: np.ndarray) -> np.ndarray:
        result = result.reshape(groups, count, math.prod(places), -1).transpose(1, 0, 3, 2)
        return result.reshape(count, -1, *places).transpose(np.argsort(orders.out_spec))

    return moved(arranged, [_contract(graph, left, right)])[0]


RULES: dict[str, Callable[..., Fact | None]] = {
    **dict.fromkeys(_KEEP_ZEROS, _keeping_zeros),
    **dict.fromkeys(("reduce_window_sum", "select_and_gather_add"), _window_sum),
    "conv_general_dilated": _convolution,
    "cumsum": _cumulative_sum,
    "div": _quotient,
    "dot_general": _dot,
    "fft": _within_last_axes(lambda equation: len(equation.params["fft_lengths"])),
    "integer_pow": _power,
    "mul": _product,
    "reduce_sum": _sum,
    "select_n": _select,
    "triangular_solve": _within_last_axes(lambda _: 2),
}
