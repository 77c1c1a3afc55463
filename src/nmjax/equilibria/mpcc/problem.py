"""Programs with complementarity constraints, stated directly."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.core.binding import Binder, as_inputs, cuts_slopes, replaced
from nmjax.core.constraints import check_constraints, evaluate
from nmjax.core.problem import Problem, as_scalar, check_callable
from nmjax.core.solution import summary
from nmjax.core.trees import Layout, is_traced, ravel
from nmjax.equilibria.mpcc.function import Values
from nmjax.equilibria.mpcc.system import Found, MPCCSystem, Program
from nmjax.sets.box import Box

Function = Callable[[PyTree, PyTree], PyTree]


class WithComplementarity(Problem):
    @property
    @abc.abstractmethod
    def _objective(self) -> Function: ...

    def _check_solver(self) -> None:
        raise TypeError(
            f"nm.{type(self).__name__} has a method of its own, since the others cannot keep "
            "complementarity constraints. Leave `solver` out."
        )


class MPCCMultipliers(eqx.Module):
    """The multipliers of an `MPCC`, for the Lagrangian `cost + multiplier * constraint`.

    Each is shaped like its constraint, and is `None` where there is no such constraint.
    """

    ineq: PyTree
    """Those of `ineq`, which are not negative."""
    eq: PyTree
    """Those of `eq`."""
    complements: Array
    """One for each value of `complements`, of either sign."""
    lower: PyTree
    """Those of the lower bounds, shaped like `x`. That of a paired variable may be negative."""
    upper: PyTree
    """Those of the upper bounds, likewise."""
    _point: Array

    @classmethod
    def _of(cls, found: Found) -> Self:
        ineq, eq, lower, upper, *_ = found.own
        return cls(ineq, eq, found.complements, lower, upper, found.point)

    def __repr__(self) -> str:
        return described(self, **vars(self))


def described(owner: Any, /, **fields: PyTree) -> str:
    """The public fields that hold numbers, one to a line."""
    shown = {k: v for k, v in fields.items() if not k.startswith("_") and jax.tree.leaves(v)}
    lines = [f"  {k}={v if is_traced(v) else summary(v)}\n" for k, v in shown.items()]
    return f"{type(owner).__name__}(\n{''.join(lines)})"


def _as_places(paired: Any) -> tuple[int, ...]:
    if is_traced(paired):
        raise TypeError("`paired` fixes the problem's structure, so it cannot be traced.")
    places = np.asarray(paired)
    if places.ndim != 1 or not places.size or places.dtype.kind not in "iu":
        raise ValueError(
            f"`paired` must list at least one integer, but it is {paired!r}. Without a "
            "complementarity constraint, use nm.Minimization."
        )
    return tuple(places.tolist())


class MPCC(WithComplementarity):
    r"""A mathematical program with complementarity constraints, also called an MPEC.

    Minimise the objective subject to the bounds, `ineq` and `eq`, and to this: for each $k$ the
    variable at `paired[k]` is complementary to $F_k(x)$ within its bounds, as in `Complementarity`.
    A success is strongly stationary, or else stationary on every piece that meets there.

    Args:
        objective: `objective(x, args)`, a scalar.
        complements: $F$, as `complements(x, args)`, with one value for each entry of `paired`.
        paired: Distinct places in the flat `x`, whose order is that of `jax.tree.leaves`.
        lower: Lower bounds: a number, an array, or a pytree like `x`. `None` is no bound.
        upper: Upper bounds, likewise.
        ineq: `ineq(x, args) <= 0`, any pytree of arrays.
        eq: `eq(x, args) = 0`, likewise.
    """

    objective: Function
    complements: Function
    paired: tuple[int, ...] = eqx.field(static=True, converter=_as_places)
    lower: PyTree = None
    upper: PyTree = None
    ineq: Function | None = None
    eq: Function | None = None

    def __check_init__(self) -> None:
        check_callable(self.objective, "`objective`")
        check_callable(self.complements, "`complements`")
        check_constraints(self, "ineq", "eq")
        places, counts = np.unique(self.paired, return_counts=True)
        if counts.max() > 1:
            raise ValueError(
                f"`paired` lists variable {places[counts.argmax()]} more than once. Add a copy "
                "of it, tied to it by `eq`, and pair that."
            )

    @property
    def _objective(self) -> Function:
        return self.objective

    def system(
        self, x0: PyTree, args: PyTree = None, multipliers: Any = None, linear_solver: Any = None
    ) -> MPCCSystem:
        layout, paired = Layout(x0), np.array(self.paired)
        if (outside := paired[(paired < 0) | (paired >= layout.size)]).size:
            raise ValueError(
                f"`paired` lists variable {outside[0]}, but `x0` has those from 0 to "
                f"{layout.size - 1}."
            )

        def values(point: Array) -> Values:
            x = layout.unravel(point)
            rows = ravel(evaluate(self.complements, "`complements`", x, args), point.dtype)
            if rows.size != paired.size:
                raise ValueError(
                    f"`complements` returned {rows.size} values, but `paired` lists "
                    f"{paired.size} variables. Return one value for each."
                )
            return Values(
                as_scalar(self.objective(x, args), "The objective", point.dtype),
                evaluate(self.ineq, "`ineq`", x, args),
                evaluate(self.eq, "`eq`", x, args),
                rows,
            )

        box = Box(self.lower, self.upper)
        bounds, bounded = box._flat(x0, "the MPCC"), stated_bounds(box, x0)[:, paired]
        weighted = cuts_slopes((self.ineq, self.eq))
        program = Program(values, 0, bounds, paired, bounded, paired, weighted, MPCCMultipliers._of)
        return MPCCSystem(program, x0, multipliers, linear_solver)

    def _bound(self, x0: PyTree, bind: Binder) -> Self:
        problem = replaced(self, complements=bind(self.complements, x0, differentiated=False))
        return as_inputs(bind.fields(problem, ("objective", "ineq", "eq"), x0))

    def check_values(self, x0: PyTree) -> None:
        Box(self.lower, self.upper)._check_values(x0, "the MPCC")


def stated_bounds(box: Box, x: PyTree) -> np.ndarray:
    """For each side and each flat variable, whether its bound is other than `None`."""
    sides = jax.tree.map(lambda bound: np.zeros(np.shape(bound)), box)._spread(x, "", np)
    return np.isfinite([np.concatenate([*map(np.ravel, jax.tree.leaves(s))]) for s in sides])
