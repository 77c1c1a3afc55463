"""Line searches. Each accepts a step when `decrease + slack >= required`."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree, Scalar

from nmjax.core.checks import check_between, check_count
from nmjax.core.loops import while_loop
from nmjax.core.trees import select

# An interpolated step keeps this fraction of the bracket away from its lower end.
_MARGIN = 0.1
# Wolfe's search lengthens a step by a factor in this range.
_GROWTH = 2.0, 100.0


class Step(NamedTuple):
    """What a search found. After a failure it is the null step, with the caller's own `aux`."""

    size: Scalar
    decrease: Scalar
    aux: PyTree
    accepted: Scalar
    trials: Scalar


class _Probe(NamedTuple):
    size: Scalar
    decrease: Scalar
    slope: Scalar  # NaN where the caller does not tell it.


class _Bracket(NamedTuple):
    """An acceptable step lies between `short` and `long`; `size` is the one to try next."""

    size: Scalar
    short: _Probe
    long: _Probe


class LineSearch(eqx.Module):
    """Base of the line searches: backtracks until `decrease + slack >= required`.

    Args:
        shrink: The factor by which a rejected step is at least shortened.
        interpolate: Whether to shorten it further, to the minimum of an interpolating polynomial.
        slack_once: Whether only the first trial gets the slack, after Dai (2002), J. Optim.
            Theory Appl. 112, 315-330.
        max_trials: The cap on the trials of one search.
    """

    shrink: float = eqx.field(static=True, default=0.5, kw_only=True)
    interpolate: bool = eqx.field(static=True, default=True, kw_only=True)
    slack_once: bool = eqx.field(static=True, default=False, kw_only=True)
    max_trials: int = eqx.field(static=True, default=50, kw_only=True)

    def __check_init__(self) -> None:
        check_between("shrink", self.shrink, 0, 1)
        check_count("max_trials", self.max_trials)

    @abc.abstractmethod
    def required(self, size: Scalar, slope: Scalar, squared_norm: Scalar) -> Scalar:
        """The decrease that a step of this size must bring, slack included."""

    def _run(
        self,
        trial: Callable[[Scalar], tuple[Scalar, PyTree]],
        aux: PyTree,
        *,
        slope: Scalar,
        squared_norm: Scalar,
        slack: Scalar,
        first: Scalar | float = 1.0,
        largest: Scalar | float = jnp.inf,
        slope_at: Callable[[PyTree], Scalar] | None = None,
    ) -> Step:
        """Search along a direction. One that is not downhill gets the null step, with no trial.

        Args:
            trial: From a step size to the decrease (not finite: rejected) and anything else.
                It is traced once.
            aux: What `trial` returns besides the decrease, for a step of size 0.
            slope: The directional derivative.
            squared_norm: That of the direction.
            slack: The rule's allowance.
            first: The first step size to try.
            largest: The largest feasible step size.
            slope_at: From `aux` to the directional derivative at that trial. `Wolfe` needs it,
                and the others interpolate better with it.
        """
        zero = jnp.zeros((), jnp.result_type(slope, float))
        start = _Probe(zero, zero, zero + slope)
        size = jnp.minimum(first, largest).astype(zero.dtype)
        searchable = (slope < 0) & (size > 0)

        def going(carry: tuple[Step, _Bracket]) -> Scalar:
            return searchable & ~carry[0].accepted & (carry[0].trials < self.max_trials)

        def attempt(carry: tuple[Step, _Bracket]) -> tuple[Step, _Bracket]:
            trials, bracket = carry[0].trials, carry[1]
            decrease, found = trial(bracket.size)
            decrease = jnp.asarray(decrease, zero.dtype)
            new_slope = jnp.nan if slope_at is None else slope_at(found)
            probe = _Probe(bracket.size, decrease, jnp.asarray(new_slope, zero.dtype))
            allowance = jnp.where(trials == 0, slack, 0) if self.slack_once else slack
            enough = decrease + allowance >= self.required(probe.size, slope, squared_norm)
            enough &= jnp.isfinite(decrease)
            accepted, bracket = self._judge(bracket, probe, enough, slope, largest, trials)
            return Step(probe.size, decrease, found, accepted, trials + 1), bracket

        self._check_slopes(slope_at is not None)
        null = Step(zero, zero, aux, jnp.bool_(False), jnp.int32(0))
        bracket = _Bracket(size, start, _Probe(zero + jnp.inf, zero, zero))
        step, _ = while_loop(going, attempt, (null, bracket))
        return select(step.accepted, step, null._replace(trials=step.trials))

    def _check_slopes(self, known: bool) -> None:
        """Raise if the search needs slopes at its trials and the method gives none."""

    def _judge(
        self,
        bracket: _Bracket,
        probe: _Probe,
        enough: Scalar,
        slope: Scalar,
        largest: Scalar | float,
        trials: Scalar,
    ) -> tuple[Scalar, _Bracket]:
        """Whether to accept the probe, and otherwise where to go on."""
        return enough, bracket._replace(size=self._between(bracket.short, probe))

    def _between(self, short: _Probe, long: _Probe) -> Scalar:
        fraction: Any = self.shrink
        if self.interpolate:
            fraction = _interpolated_minimum(short, long)
            # A full step may be undefined only at its very end, on the bound of a logarithm.
            fraction = jnp.where(jnp.isfinite(long.decrease), fraction, long.size == 1)
            fraction = jnp.where(jnp.isnan(fraction), 0, fraction)
            fraction = jnp.clip(fraction, min(_MARGIN, self.shrink), self.shrink)
        return short.size + fraction * (long.size - short.size)


class Armijo(LineSearch):
    r"""Requires the decrease $-\gamma\,\alpha\,\nabla f^T d$ of a step $\alpha d$.

    Armijo (1966), Pacific J. Math. 16, 1-3. The keyword options are those of `LineSearch`.

    Args:
        gamma: $\gamma$, between 0 and 1.
    """

    gamma: float = eqx.field(static=True, default=1e-4)

    def __check_init__(self) -> None:
        check_between("gamma", self.gamma, 0, 1)

    def required(self, size: Scalar, slope: Scalar, squared_norm: Scalar) -> Scalar:
        return -self.gamma * size * slope


class Quadratic(LineSearch):
    r"""Requires the decrease $\gamma\,\|\alpha d\|^2$, which suits any descent direction.

    De Leone, Gaudioso and Grippo (1984), Math. Program. 30, 285-300. The keyword options are
    those of `LineSearch`.

    Args:
        gamma: $\gamma > 0$. Keep it below the objective's curvature, or full steps fail.
    """

    gamma: float = eqx.field(static=True, default=1e-6)

    def __check_init__(self) -> None:
        check_between("gamma", self.gamma, 0, jnp.inf)

    def required(self, size: Scalar, slope: Scalar, squared_norm: Scalar) -> Scalar:
        return self.gamma * size**2 * squared_norm


class ArmijoQuadratic(LineSearch):
    r"""Requires the decrease $-\gamma_1 \alpha\,\nabla f^T d + \gamma_2 \|\alpha d\|^2$.

    Grippo and Sciandrone (2002), Comput. Optim. Appl. 23, 143-169. The keyword options are those
    of `LineSearch`.

    Args:
        armijo: $\gamma_1$, between 0 and 1.
        quadratic: $\gamma_2 > 0$.
    """

    armijo: float = eqx.field(static=True, default=1e-4)
    quadratic: float = eqx.field(static=True, default=1e-6)

    def __check_init__(self) -> None:
        check_between("armijo", self.armijo, 0, 1)
        check_between("quadratic", self.quadratic, 0, jnp.inf)

    def required(self, size: Scalar, slope: Scalar, squared_norm: Scalar) -> Scalar:
        return size * (self.quadratic * size * squared_norm - self.armijo * slope)


class Wolfe(Armijo):
    r"""Armijo's test, and $\nabla f(x + \alpha d)^T d \ge \sigma\,\nabla f(x)^T d$.

    The second test lengthens a step that is too short, up to the largest feasible one, and so
    keeps quasi-Newton updates positive definite. Wolfe (1969), SIAM Rev. 11, 226-235. The keyword
    options are those of `LineSearch`.

    Args:
        gamma: Armijo's $\gamma$.
        curvature: $\sigma$, between $\gamma$ and 1.
    """

    curvature: float = eqx.field(static=True, default=0.9)

    def __check_init__(self) -> None:
        check_between("curvature", self.curvature, self.gamma, 1)

    def _check_slopes(self, known: bool) -> None:
        if not known:
            raise TypeError(
                "Wolfe needs the gradient at every trial, which this method does not compute. "
                "Use nm.Armijo() or nm.Quadratic()."
            )

    def _judge(
        self,
        bracket: _Bracket,
        probe: _Probe,
        enough: Scalar,
        slope: Scalar,
        largest: Scalar | float,
        trials: Scalar,
    ) -> tuple[Scalar, _Bracket]:
        too_short = (probe.slope < self.curvature * slope) & (probe.size < largest)
        # Where no step is flat enough, as on an endless slope, a sufficient decrease has to do.
        too_short &= trials < self.max_trials // 2
        short = select(enough, probe, bracket.short)
        long = select(enough, bracket.long, probe)
        # The secant of the slopes points at their zero, if they rise.
        rise = probe.slope - slope
        growth = jnp.clip(jnp.where(rise > 0, -slope / rise, jnp.inf), *_GROWTH)
        longer = jnp.minimum(growth * probe.size, largest).astype(probe.size.dtype)
        size = jnp.where(long.size < jnp.inf, self._between(short, long), longer)
        return enough & ~too_short, _Bracket(size, short, long)


def _interpolated_minimum(short: _Probe, long: _Probe) -> Scalar:
    """Where a cubic, or failing that a parabola, is least, as a fraction of the way to `long`."""
    fall = -short.slope * (long.size - short.size)
    # In units of `fall` the polynomial is -t + square t^2 + cube t^3.
    excess = 1 + (short.decrease - long.decrease) / fall
    cube = 1 - long.slope / short.slope - 2 * excess
    square = excess - cube
    cubic = 1 / (square + jnp.sqrt(square**2 + 3 * cube))
    parabola = 1 / (2 * excess)
    # A cubic overshoots on a steep wall, so a longer step is averaged with the parabola's.
    return jnp.where(cubic > 0, jnp.minimum(cubic, (cubic + parabola) / 2), parabola)


def check_search(search: Any) -> None:
    if not isinstance(search, LineSearch):
        raise TypeError(f"`search` must be a line search such as nm.Armijo(), not {search!r}.")
