"""The nonmonotone interior method, with active-set Newton steps to start and to finish."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.jacobian import Linearization, finite, refuse_dense
from nmjax.core.solution import Status
from nmjax.core.solver import Iterate, Solver, give_up
from nmjax.core.trees import select
from nmjax.equilibria.kkt import KKTSystem, inset
from nmjax.rules import MaxOfRecent, Progress, Rule
from nmjax.rules.base import check_rule

DEFAULTS = dict(depth=0.1, lam=1.0, dual=1.0, sigma=0.1, sigma_max=0.5, tau=0.995, retry=0.1, gain=0.9, strikes=2., first=2., mehrotra=0., second=0., shrink=0.5, floor=1e-4, cent=0.)

class _State(NamedTuple):
    iterate: Iterate
    here: Linearization
    anchor: Array
    duals: Array
    merit: Scalar
    memory: PyTree
    damping: Scalar
    lives: Scalar
    record: Scalar
    retry_below: Scalar
    on_path: Scalar


class InteriorPoint(Solver):
    rule: Rule = MaxOfRecent(10)
    matrix_free: bool = eqx.field(static=True, default=False, kw_only=True)
    P: Any = eqx.field(default_factory=lambda: DEFAULTS)

    _default_steps: ClassVar[int] = 200
    _patience: ClassVar[int] = 40

    def _begin(self, system: KKTSystem, point: Array) -> _State:
        P = self.P
        here = system.linearize(point, system.function.dense)
        norm = jnp.linalg.norm(system.natural(point, here.value))
        n, m, _ = system.function.sizes
        index = np.arange(len(point))
        anchor = jnp.where(index < n, inset(point, system.lower, system.upper, P["depth"]), jnp.where(index < n + m, jnp.maximum(point, P["lam"]), point))
        one = jnp.ones_like(norm)
        return _State(Iterate.first(point, system.residual(here), norm, 1), here, anchor, jnp.zeros((2, len(point)), point.dtype), one * jnp.inf,
                      self.rule.init(norm), one, one * P["first"], norm, one * jnp.inf, jnp.bool_(False))

    def _advance(self, system: KKTSystem, state: _State) -> _State:
        P = self.P
        here, duals = state.here, state.duals
        z, value = here.point, here.value
        sign = np.array([[1], [-1]], z.dtype)
        bounds = jnp.stack([system.lower, system.upper])
        fixed = system.lower == system.upper
        bounded = jnp.isfinite(bounds) & ~fixed
        count = jnp.maximum(jnp.sum(bounded), 1).astype(z.dtype)
        def gaps_at(z):
            return jnp.where(bounded, jnp.maximum(sign * (z - bounds), jnp.finfo(z.dtype).eps * jnp.abs(bounds) + jnp.finfo(z.dtype).eps**4), 1)
        gaps = gaps_at(z)
        newton = state.lives > 0
        at_lower, at_upper = system.sides(z, value)
        held = fixed | (newton & (at_lower | at_upper))
        goal = jnp.where(at_lower, system.lower, system.upper)
        solve = system.function.factor(system, here, held, jnp.where(newton, 0, jnp.sum(duals / gaps, 0)))
        mu = jnp.sum(duals * gaps) / count
        def direction(target):
            d = solve(jnp.where(held, goal - z, jnp.sum(sign * target / gaps, 0) - value))
            dd = (target - duals * sign * d) / gaps - duals
            rate = jnp.max(jnp.where(bounded, jnp.maximum(-sign * d / gaps, -dd / duals), 0))
            return d, dd, rate
        d, dd, rate = direction(jnp.zeros_like(duals))
        ta = 1 / jnp.maximum(rate, 1)
        sig_m = jnp.clip((1 - ta) ** 2, P["floor"], P["sigma_max"])
        sig_s = jnp.clip(jnp.maximum(jnp.minimum(P["sigma"], mu), P["cent"]*(1-state.iterate.step_size)**2), P["floor"], P["sigma_max"])
        sigma = jnp.where(P["mehrotra"] > 0, sig_m, sig_s)
        corr = jnp.where((P["second"] > 0) & (state.damping == 1), ta**P["second"] * sign * d * dd, 0)
        d, dd, rate = direction(jnp.where(bounded & ~newton, sigma * mu - corr, 0))
        t = state.damping * jnp.minimum(1, P["tau"] / rate)
        newton &= jnp.max(jnp.abs(d)) < 1e7 * (1 + jnp.max(jnp.abs(z)))
        walk = ~newton & state.on_path & (state.lives <= 0)
        jump = ~newton & ~walk
        trial = jnp.where(jump, state.anchor, jnp.where(held, goal, z + jnp.where(newton, 1, t) * finite(d)))
        trial = jnp.clip(trial, system.lower, system.upper)
        there = system.linearize(trial, here.matrix is not None)
        gaps = gaps_at(trial)
        fresh = jump & (state.merit == jnp.inf)
        first = jnp.where(bounded, jnp.maximum(sign * there.value, 0) + P["dual"] / jnp.maximum(gaps, 1), 0)
        duals = jnp.where(fresh, first, jnp.where(walk, duals + t * dd, duals))
        error = jnp.where(fixed, 0, there.value - jnp.sum(sign * duals, 0))
        merit = jnp.sqrt(jnp.sum(error**2 + jnp.sum((duals * gaps) ** 2, 0)))
        mu = jnp.sum(duals * gaps) / count
        slack = self.rule.slack(state.memory)
        decrease = state.merit - merit
        stepped = walk & (decrease + slack >= 1e-4 * t * state.merit)
        norm = jnp.linalg.norm(system.natural(trial, there.value))
        residual = system.residual(there)
        moved = (stepped | ~walk) & (residual < jnp.inf)
        retry = stepped & (mu < state.retry_below * P["retry"])
        lives = jnp.where(newton & moved, state.lives - (norm > P["gain"] * state.record), jnp.where(retry, P["strikes"], 0))
        old = state.iterate
        damping = jnp.where(walk & ~stepped, state.damping * P["shrink"], 1)
        iterate = Iterate(jnp.where(moved, trial, z), jnp.where(moved, residual, old.residual), jnp.where(newton, norm, merit), slack,
                          jnp.where(walk, t, 1), old.evaluations + 1, old.derivatives + 1, give_up((walk & ~(t > 1e-10), Status.STALLED)))
        return _State(iterate, select(moved, there, here), jnp.where(stepped, trial, state.anchor), jnp.where(stepped | fresh, duals, state.duals),
            jnp.where(stepped | fresh, merit, state.merit), select(stepped, self.rule.update(state.memory, Progress(decrease, t)), state.memory),
            damping, lives, jnp.where(newton, jnp.minimum(norm, state.record), norm), jnp.where(retry | fresh, mu, state.retry_below), ~newton)
