"""What `Solution.to_frame` lists: each variable and constraint, with its bounds and multiplier."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.core.problem import Problem
from nmjax.core.system import System
from nmjax.core.trees import Layout, entry_text, frozen, is_traced, ravel
from nmjax.equations.problem import Equations
from nmjax.equilibria.dynamic.feedback import FeedbackSystem
from nmjax.equilibria.mpcc.system import MPCCSystem
from nmjax.kkt.naming import Name
from nmjax.kkt.system import KKTSystem
from nmjax.minimization.objective import Objective
from nmjax.sets.box import Box

_COLUMNS = "value", "lower", "upper", "multiplier"


class _Entries(eqx.Module):
    """Names the entries of a pytree."""

    layout: Layout
    prefix: str = eqx.field(static=True)
    kind: Any = eqx.field(static=True)

    def __call__(self, row: int) -> Name:
        return Name("", self.prefix + entry_text(*self.layout.locate(row)), self.kind)


class _Block(NamedTuple):
    names: Callable[[int], Name]
    rows: range  # Those of `names`.
    columns: tuple[Any, ...]  # Each is an array, or a number for all rows.


class Table(eqx.Module):
    numbers: Array  # One array, since every output of a solve takes time.
    blocks: tuple[tuple[Callable[[int], Name], range], ...] = eqx.field(static=True)

    def to_frame(self) -> Any:
        import pandas as pd  # An extra.

        if is_traced(self):
            raise TypeError("to_frame cannot be traced. Return the solution, and call it on that.")
        names = [named(row) for named, rows in self.blocks for row in rows]
        # Only the entries of `x` name their player themselves.
        entries = [
            e if not owner or e.startswith("x[") else f"{owner}, {e}" for owner, e, _ in names
        ]
        index, batch = pd.Index(entries, name="entry"), self.numbers.shape[:-2]
        if batch:
            members = ["member", *(f"member {axis}" for axis in range(2, len(batch) + 1))]
            index = pd.MultiIndex.from_product(
                [*map(range, batch), index], names=[*members, "entry"]
            )
        numbers = np.swapaxes(np.asarray(self.numbers), -1, -2).reshape(-1, len(_COLUMNS))
        frame = pd.DataFrame(numbers + 0, index, _COLUMNS)
        return frame.assign(kind=np.resize([name.kind for name in names], len(frame)))


def tabulate(problem: Problem, system: System, point: Array, x: PyTree) -> Table:
    """At a point of the system, whose variables are `x`."""
    if isinstance(system, MPCCSystem):
        blocks = _with_complementarity(system, point, Layout(x).size)
    elif isinstance(system, KKTSystem):
        blocks = [_Block(system.function.names, range(point.size), _kkt_columns(system, point))]
    elif isinstance(problem, Equations):
        equations_of, x = frozen((problem, x))
        values, feasible = equations_of.values(x), equations_of.feasible
        equations = _Entries(Layout(values), "fn", "eq"), range(Layout(values).size)
        box = Box() if feasible is None else feasible
        bounds = box._flat(x) if isinstance(box, Box) else None
        blocks = [_variables(x, bounds), _Block(*equations, (ravel(values), 0, 0, np.nan))]
    elif isinstance(system, FeedbackSystem):
        blocks = [_variables(x, _along_controls(system))]
    else:
        assert isinstance(system, Objective)
        blocks = [_of_a_minimiser(system, point, x)]
    numbers = [
        jnp.stack([jnp.broadcast_to(column, len(rows)) for column in columns], dtype=point.dtype)
        for _, rows, columns in blocks
    ]
    return Table(frozen(jnp.hstack(numbers)), tuple(block[:2] for block in blocks))


def _variables(x: PyTree, bounds: Any, multipliers: Any = np.nan) -> _Block:
    columns = ravel(x), *(bounds or (np.nan, np.nan)), multipliers
    return _Block(_Entries(Layout(x), "x", "variable"), range(Layout(x).size), columns)


def _of_a_minimiser(system: Objective, point: Array, x: PyTree) -> _Block:
    if not system.constrained:
        return _variables(x, (-np.inf, np.inf), 0)
    if system.bounds is None:
        return _variables(x, None)
    slope = system.operator(point)
    held = point == jnp.where(slope > 0, *system.bounds)
    return _variables(x, system.bounds, jnp.where(held, jnp.abs(slope), 0))


def _along_controls(system: FeedbackSystem) -> tuple[Any, ...]:
    if system.box is None:
        return -np.inf, np.inf
    return tuple(ravel(system.names.controls.unravel(side)) for side in system.box)


def _kkt_columns(system: KKTSystem, point: Array) -> tuple[Array, Array, Array, Array]:
    scaled, function = system.scaled, system.function
    unknowns, rows = point * scaled.unit, (value := scaled.value(point)) * scaled.scale
    at_lower, at_upper = scaled.sides(point, value)
    is_variable, floor = function.is_variable, np.where(function.is_inequality, -np.inf, 0)
    return (
        jnp.where(is_variable, unknowns, -rows),
        jnp.where(is_variable, system.box[0], floor),
        jnp.where(is_variable, system.box[1], 0),
        jnp.where(is_variable, jnp.where(at_lower | at_upper, jnp.abs(rows), 0), unknowns),
    )


def _with_complementarity(system: MPCCSystem, point: Array, size: int) -> list[_Block]:
    """Without the slacks. Followers have their own constraints and multipliers."""
    function, pairs = system.function, system.pairs
    value, lower, upper, multiplier = _kkt_columns(system, point)
    first, last = function.x.size, point.size - pairs.paired.size
    own = [column[first:last] for column in (value, lower, upper, multiplier)]
    constraints = _Block(function.names, range(first, last), tuple(own))
    complements = value[last:] + pairs.balance(value[pairs.slacks])
    bounds, found = [side[:size] for side in system.relaxed], system.unpack(point)[1]
    if (theirs := function.conditions) is None:
        held = ravel(found.lower) + ravel(found.upper)
        names = _Entries(Layout(complements), "complements", "complement")
        columns: Any = complements, np.nan, np.nan, found.complements
        further = _Block(names, range(complements.size), columns)
    else:
        count, forces = theirs.x.size, jnp.abs(pairs.balance(value[pairs.slacks]))
        held = jnp.append(forces[:count], multiplier[count:size])
        floor = np.repeat([-np.inf, 0], [theirs.ineq.size, theirs.eq.size])
        columns = -complements[count:], floor, 0, value[size : pairs.slacks.start]
        further = _Block(theirs, range(count, complements.size), columns)
    return [
        _Block(function.names, range(size), (value[:size], *bounds, held)),
        constraints,
        further,
    ]
