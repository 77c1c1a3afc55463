"""Following a tangent through a jaxpr. Whatever is not understood is taken to be dense."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array

from nmjax.tracing.checking import can_run, made_up
from nmjax.tracing.jaxprs import (
    Program,
    evaluate,
    is_tracer,
    run_now,
    scan_counts,
    types_of,
    uses_references,
    walk,
)
from nmjax.tracing.sparsity import moves
from nmjax.tracing.sparsity.arithmetic import RULES
from nmjax.tracing.sparsity.constants import fold
from nmjax.tracing.sparsity.facts import Fact, either, moved
from nmjax.tracing.sparsity.graph import Graph, TooDense
from nmjax.tracing.sparsity.stored import EXPANSIONS

# The steps of a scan are followed all at once, unless their arrays would have more entries.
_MOST_AT_ONCE = 100_000_000
_CHECKS = 16  # Random directions, on which a pattern is compared with its function.
_CALLS = {
    **dict.fromkeys(("jit", "pjit", "checkpoint", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
_RULES: dict[str, Callable[..., Fact | None]] = RULES | {
    "dynamic_slice": moves.dynamic_slice,
    "dynamic_update_slice": moves.dynamic_update_slice,
    "gather": moves.gather,
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), moves.scatter),
}


def detect(
    fn: Callable[[Any, Array], Array],
    data: Any,
    point: Any,
    most: int,
    outlines: Sequence[np.ndarray | None] = (),
    checked: bool = True,
) -> scipy.sparse.csr_array | None:
    """Where the Jacobian of `fn(data, point)` can be nonzero; `None` for more than `most` entries.

    It holds for every point, and all data of these types that fit their leaves' outlines.
    If `checked`, it is compared with the function, which takes a small compilation.
    """

    def change(data: Any, point: Array, tangent: Array) -> Array:
        return jax.jvp(functools.partial(fn, data), (point,), (tangent,))[1]

    program, graph = jax.make_jaxpr(change)(data, point, point), Graph(point.size)
    if uses_references(program):
        return None
    given = [*itertools.starmap(_given, itertools.zip_longest(program.in_avals[:-1], outlines))]
    tangent = Fact(point.shape, np.arange(1, point.size + 1, dtype=np.int32))
    try:
        (result,) = follow(graph, program, [*given, tangent])
        pattern = graph.reach(result.nodes, most)
    except TooDense:
        return None
    return pattern if not checked or _covers(pattern, program, given) else None


def _covers(pattern: scipy.sparse.csr_array, program: Any, given: Sequence[Fact]) -> bool:
    """Whether random moves of a few variables change only the rows that the pattern says."""
    if not can_run(program) or any(map(is_tracer, program.consts)):
        return True
    random, (*types, point) = np.random.default_rng(0), program.in_avals
    inputs = [
        made_up(kind, random) * fact.nonzero if fact.value is None else fact.value
        for kind, fact in zip(types, given, strict=True)
    ]
    change, share = run_now(program), 1 / (2 + pattern.nnz / pattern.shape[0])
    for _ in range(_CHECKS):
        moved = random.random(point.shape) < share
        (found,) = change(*inputs, made_up(point, random) * moved)
        if np.any((np.abs(found) > 0) & ~(pattern @ moved)):
            return False
    return True


def _given(kind: Any, outline: np.ndarray | None) -> Fact:
    if outline is not None and kind.dtype.kind in "biu":
        return Fact.of(outline.astype(kind.dtype))
    return Fact(kind.shape, support=outline)


def follow(graph: Graph, jaxpr: Any, inputs: Sequence[Fact], only: Any = None) -> list[Fact]:
    """The facts of a program's outputs; or of `only` some, by their places."""
    if only is not None:
        jaxpr = Program.of(jaxpr)._replace(outvars=[jaxpr.outvars[place] for place in only])
    return walk(jaxpr, inputs, functools.partial(_apply, graph), _constant, prune=True)


def _constant(value: Any, kind: Any) -> Fact:
    return Fact.of(np.asarray(value, kind.dtype) if isinstance(value, int | float) else value)


def _apply(graph: Graph, equation: Any, facts: list[Fact]) -> list[Fact]:
    name, shapes = equation.primitive.name, [variable.aval.shape for variable in equation.outvars]
    if not any(map(math.prod, shapes)):
        return [Fact.of(np.zeros(v.aval.shape, _plain(v.aval.dtype))) for v in equation.outvars]
    if name in _CALLS:
        return follow(graph, equation.params[_CALLS[name]], facts)
    if name in _CONTROL:
        return _CONTROL[name](graph, equation, facts)
    if name in moves.MOVES:
        return moves.apply_move(equation, facts)
    if name in EXPANSIONS:
        expansion = functools.partial(EXPANSIONS[name], **equation.params)
        with contextlib.suppress(NotImplementedError):
            return follow(graph, jax.make_jaxpr(expansion)(*types_of(equation.invars)), facts)

    values = [fact.value for fact in facts if fact.value is not None]
    in_rule = name in ("select_n", "dynamic_slice", "dynamic_update_slice")
    if len(values) == len(facts) and not in_rule and (results := fold(equation, values)):
        return [*map(Fact.of, results)]
    if name in _RULES and (result := _RULES[name](graph, equation, *facts)):
        return [result]
    sources = [fact.nodes.ravel() for fact in facts if fact.sources is not None]
    if not sources:
        return [Fact(shape) for shape in shapes]
    everything = graph.merged(np.concatenate(sources), [0]).reshape(())
    return [Fact(shape, np.broadcast_to(everything, shape)) for shape in shapes]


def _plain(dtype: Any) -> Any:
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "biufc" else np.float32


def _cond(graph: Graph, equation: Any, facts: list[Fact]) -> list[Fact]:
    (which, *operands), branches = facts, equation.params["branches"]
    if which.value is not None:
        return follow(graph, branches[int(which.value.clip(0, len(branches) - 1))], operands)
    results = [follow(graph, branch, operands) for branch in branches]
    return [either(graph, cases, cases[0].shape) for cases in zip(*results, strict=True)]


def _linear_solve(graph: Graph, equation: Any, facts: list[Fact]) -> list[Fact]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    inputs = facts[first : first + lengths.solve] + facts[sum(lengths) :]
    return follow(graph, equation.params["jaxprs"].solve, inputs)


def _with_sources(step: Callable[[Graph, list[Fact]], list[Fact]], carry: list[Fact]) -> list[bool]:
    """Which of a loop's carry can get sources in any turn. So nothing is assumed of its values."""
    flags = [fact.sources is not None for fact in carry]
    while True:
        results = step(Graph(0), [*map(_any, (fact.shape for fact in carry), flags)])
        later = [flag or new.sources is not None for flag, new in zip(flags, results, strict=False)]
        if later == flags:
            return flags
        flags = later


def _any(shape: tuple[int, ...], has_sources: bool) -> Fact:
    return Fact(shape, np.ones(shape, np.int32) if has_sources else None)


def _while(graph: Graph, equation: Any, facts: list[Fact]) -> list[Fact]:
    """The graph gets a circle, since the number of steps is not known."""
    params, count = equation.params, len(equation.outvars)
    constants, first = facts[params["cond_nconsts"] : -count], facts[-count:]

    def step(graph: Graph, carry: list[Fact]) -> list[Fact]:
        return follow(graph, params["body_jaxpr"], constants + carry)

    pairs = zip(first, _with_sources(step, first), strict=True)
    carry = [Fact(fact.shape, graph.fresh(fact.shape) if flag else None) for fact, flag in pairs]
    for fact, *origins in zip(carry, first, step(graph, carry), strict=True):
        graph.link(fact.nodes, np.stack([origin.nodes for origin in origins]))
    return carry


def _scan(graph: Graph, equation: Any, facts: list[Fact]) -> list[Fact]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    fixed, carried = scan_counts(equation)
    constants, first = facts[:fixed], facts[fixed : fixed + carried]
    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    rows = [moved(lambda a: a[order], [fact])[0] for fact in facts[fixed + carried :]]
    if not length:
        return first + [Fact(variable.aval.shape) for variable in equation.outvars[carried:]]

    def step(graph: Graph, carry: list[Fact], time: int, only: Any = None) -> list[Fact]:
        inputs = [moved(lambda a: a[time], [fact])[0] for fact in rows]
        return follow(graph, body, constants + carry + inputs, only)

    def any_step(graph: Graph, carry: list[Fact]) -> list[Fact]:
        inputs = [_any(fact.shape[1:], fact.sources is not None) for fact in rows]
        return follow(graph, body, constants + carry + inputs)

    stacked = _all_steps(equation)
    sizes = (math.prod(v.aval.shape) for e in stacked.eqns for v in e.outvars)
    if sum(sizes) + length * sum(math.prod(fact.shape) for fact in first) > _MOST_AT_ONCE:
        steps = [first]
        for time in range(length):
            steps.append(step(graph, steps[-1][:carried], time))
            steps[-2] = steps[-2][carried:]
        last, steps[-1] = steps[-1][:carried], steps[-1][carried:]
        results = [_stack(column) for column in zip(*steps[1:], strict=True)]
    else:
        pairs = zip(_counted(first, step, length), _with_sources(any_step, first), strict=True)
        carries = [f._replace(sources=graph.fresh(f.shape)) if flag else f for f, flag in pairs]
        results = follow(graph, stacked, constants + carries + rows)
        for fact, start, new in zip(carries, first, results, strict=False):
            graph.link(fact.nodes, np.concatenate([start.nodes[None], new.nodes[:-1]]))
        last = [moved(lambda a: a[-1], [fact])[0] for fact in results[:carried]]
        results = results[carried:]
    return last + [moved(lambda a: a[order], [fact])[0] for fact in results]


def _is_counter(fact: Fact) -> bool:
    return fact.value is not None and fact.value.dtype.kind in "biu"


def _all_steps(equation: Any) -> Any:
    """The body of a scan, with an axis over the steps on all but its constants."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    fixed, types = scan_counts(equation)[0], types_of(body.invars)
    types[fixed:] = [kind.update(shape=(length, *kind.shape)) for kind in types[fixed:]]
    axes = [None if place < fixed else 0 for place in range(len(types))]
    steps = jax.vmap(functools.partial(evaluate, body), axes, axis_size=length)
    return jax.make_jaxpr(steps)(*types)


def _counted(first: list[Fact], step: Callable[..., Any], length: int) -> list[Fact]:
    """The carry before each step, of which only the values of counters are known."""
    counters = [place for place, fact in enumerate(first) if _is_counter(fact)]
    history = [[Fact(f.shape, value=f.value if _is_counter(f) else None) for f in first]]
    while counters and len(history) < length:
        found = step(Graph(0), history[-1], len(history) - 1, counters)
        values = {p: f.value for p, f in zip(counters, found, strict=True) if f.value is not None}
        history.append([Fact(f.shape, value=values.get(place)) for place, f in enumerate(first)])
        counters = [*values]
    return [
        Fact.of(np.array([carry[place].value for carry in history]))
        if place in counters
        else Fact((length, *fact.shape))
        for place, fact in enumerate(first)
    ]


def _stack(facts: Sequence[Fact]) -> Fact:
    return moved(lambda *arrays: np.stack(arrays), facts)[0]


_CONTROL = {"cond": _cond, "custom_linear_solve": _linear_solve, "scan": _scan, "while": _while}
