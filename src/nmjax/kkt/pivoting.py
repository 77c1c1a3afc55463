"""Newton's method on the linearised complementarity problem, by Lemke's path."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.scale import largest
from nmjax.core.trees import select
from nmjax.kkt.forms import fischer_burmeister
from nmjax.kkt.lemke import Affine, End, follow
from nmjax.kkt.restarts import Restart, Restarting, Search, SearchSettings
from nmjax.kkt.scaling import Local, Scaled
from nmjax.kkt.system import KKTSystem
from nmjax.linear.equilibration import row_norms
from nmjax.linear.matrix import Entries
from nmjax.linear.probing import finite
from nmjax.linear.solver import LinearSolver
from nmjax.rules import MaxOfRecent, Rule

_REACH = 100.0  # The longest step, over the size of each unknown.
_MAX_TRIALS = 12
_ARMIJO = 1e-4
_LEAST_DAMPING = 1e-2


class Pivoting(Restarting):
    """Newton's method for complementarity, as in the solver PATH. It needs no monotonicity.

    Each step solves the linearised problem by pivoting along Lemke's path, from the current point
    or else from a ray, and is halved until the Fischer-Burmeister merit passes the nonmonotone
    test. A proximal term comes in where that fails. When it is stuck it begins afresh from other
    starts. A step costs several interior steps if the Jacobian is dense, and one for each pivot
    if it is sparse.

    After Josephy (1979); Dirkse and Ferris (1995), Optim. Methods Softw. 5, 123-156; and Billups
    and Ferris (1997), Math. Program. 76, 533-562.

    Args:
        rule: The nonmonotone rule.
        budget: The work at which it gives up, in Newton steps. A pivot counts as one if the
            Jacobian is sparse, and as a sixteenth if it is dense.
    """

    rule: Rule = MaxOfRecent(10)

    default_steps: ClassVar[int] = 300
    _restarts = (
        *(Restart(1), Restart(1, bold=True), Restart(0.1)),
        *(Restart(factor, spread=1) for factor in (1, 1, 1, 1, 30, 1000)),
    )
    _first_damping = 0.0
    _attempt_steps = 40
    _patience = 10

    def _search(self, system: KKTSystem, here: Local, settings: SearchSettings) -> Search:
        scaled, (damping, slack, bold, _) = system.scaled, settings
        lengths = jnp.maximum(jnp.abs(here.point), 1)
        problem = _equilibrated(scaled, here, lengths)
        end, work = _solve(system.algebra.solver, problem, settings)
        target = jnp.where(
            end.point >= problem.upper, scaled.upper, here.point + lengths * end.point
        )
        target = jnp.where(end.point <= problem.lower, scaled.lower, target)

        def merit_at(point: Array, value: Array) -> Scalar:
            return jnp.linalg.norm(
                fischer_burmeister(point - scaled.lower, scaled.upper - point, value)
            )

        merit = merit_at(here.point, here.value)
        longest = jnp.minimum(1, _REACH / largest(end.point))

        def attempt(last: Search) -> Search:
            size = longest * 0.5 ** last.trials.astype(longest.dtype)
            point = scaled.project(target + (1 - size) * (here.point - target))
            new = merit_at(point, scaled.value(point))
            good = (merit - new + slack >= _ARMIJO * size * merit) | (bold & (new < jnp.inf))
            found = last._replace(point=point, merit=new, decrease=merit - new, size=size)
            return select(good, found, last)._replace(trials=last.trials + 1)

        def going(last: Search) -> Scalar:
            return (last.size == 0) & (last.trials < _MAX_TRIALS) & (end.left < 1)

        zero = jnp.zeros_like(merit)
        found = while_loop(
            going, attempt, Search(here.point, merit, zero, zero, damping, jnp.int32(0), work)
        )
        poor = (found.size < 0.01) | (end.left > 0.5)
        less = jnp.where(damping > 1e-5, damping / 10, 0)
        return found._replace(
            damping=jnp.where(poor, jnp.maximum(10 * damping, _LEAST_DAMPING), less)
        )


def _equilibrated(system: Scaled, here: Local, lengths: Array) -> Affine:
    assert isinstance(here.matrix, Entries)
    matrix = here.matrix.scaled(columns=lengths)
    rows = row_norms(matrix)
    lower, upper = ((bound - here.point) / lengths for bound in (system.lower, system.upper))
    return Affine(matrix.scaled(rows=1 / rows), finite(here.value) / rows, lower, upper)


def _solve(solver: LinearSolver, problem: Affine, settings: SearchSettings) -> tuple[End, Scalar]:
    """The path from the current point, and if that ends nowhere, from the ray; and their work."""
    damping, eps = settings.damping, float(jnp.finfo(settings.damping.dtype).eps)

    def walk(carry: tuple[Scalar, End, Scalar]) -> tuple[Scalar, End, Scalar]:
        from_ray, spent = carry[0] > 0, carry[2]
        # On the ray this shift turns the equalities into penalties, so that a basis exists.
        shift = jnp.maximum(damping, jnp.where(from_ray, eps**0.38, eps**0.75))
        shifted = problem.matrix.plus_diagonal(jnp.full_like(problem.value, shift))
        end, work = follow(
            solver, problem._replace(matrix=shifted), from_ray, settings.budget - spent
        )
        # A solution far out on the ray owes its existence to the shift.
        genuine = (end.left == 0) & ((largest(end.point) * shift < 0.1) | (damping > 0))
        return carry[0] + 1, select(~from_ray | genuine, end, carry[1]), spent + work

    nowhere = End(jnp.zeros_like(problem.value), jnp.ones_like(damping))
    first = settings.bold.astype(jnp.int32), nowhere, jnp.zeros_like(damping)
    return while_loop(lambda carry: (carry[0] < 2) & (carry[1].left > 0), walk, first)[1:]
