"""Which parts of the interior method a system gets, and what one evaluation shows."""

from typing import NamedTuple

from jaxtyping import Scalar

from nmjax.core.scale import largest
from nmjax.kkt import options
from nmjax.kkt.barrier import Barrier
from nmjax.kkt.convexity import Convexity
from nmjax.kkt.merit import Armijo, Filter
from nmjax.kkt.scaling import Local
from nmjax.kkt.state import State
from nmjax.kkt.system import KKTSystem
from nmjax.linear.matrix import Linearization
from nmjax.rules import Rule


class Trial(NamedTuple):
    barrier: Barrier
    here: Local
    residual: Scalar  # Infinite where the functions are undefined.
    norm: Scalar  # Of the natural residual, in scaled units.
    size: Scalar  # Of the largest variable, plus 1.


class Method:
    """The method on one system. What the system's structure makes needless is not compiled."""

    def __init__(self, system: KKTSystem, rule: Rule, descent: bool, filter: bool = False) -> None:
        structure, costs = system.structure, bool(system.function.costs)
        self.system, self.rule, self.affine = system, rule, structure.affine
        self.attempts = len(options.SHAKES) if descent else 1
        self.curved = costs and structure.convexity < Convexity.CONVEX
        self.convex = structure.convex | (not self.curved)
        self.descent = descent and self.curved
        # Linear constraints cannot jam a step against their slacks, so they need no penalty.
        self.penalty = self.descent and not self.affine
        self.may_inflect = self.curved and not self.affine
        self.may_be_endless = self.affine and costs and structure.convexity < Convexity.STRICT
        self.acceptance = Filter if filter and self.descent else Armijo

    def barrier(self, state: State) -> Barrier:
        """Every other attempt penalises the equalities too, but for dynamics."""
        odd, warm = state.attempt.number & 1 == 1, (state.attempt.number == 0) & self.system.warm
        return Barrier(self.system.scaled_by(state.scaling), self.penalty, odd, warm)

    def examine(self, state: State, raw: Linearization) -> Trial:
        system, barrier = self.system, self.barrier(state)
        residual = state.units.residual.residual(system.function, raw, system.box)
        norm = barrier.system.natural_norm(here := barrier.system.of(raw))
        size = 1 + largest(here.point[: system.function.x.size])
        return Trial(barrier, here, residual, norm, size)
