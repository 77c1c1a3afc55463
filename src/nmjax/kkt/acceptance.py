"""How a step's gain is weighed against what it does to the constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.scale import safe_divisor
from nmjax.core.trees import select
from nmjax.rules import Progress, Rule

_ARMIJO = 1e-4
_MARGIN = 1e-5  # By which a trial must beat an entry of the filter.
_FILTER_LENGTH = 32


class Outlook(NamedTuple):
    """What is known before a search."""

    slope: Scalar  # Of the costs and the barrier along the step.
    violations: Array
    multipliers: Array  # After a full step.
    rounding: Scalar  # Of a gain.


class Trial(NamedTuple):
    size: Scalar
    gain: Scalar  # The fall of the costs and the barrier.
    violations: Array


class Penalty(NamedTuple):
    """The gain plus the fall of a weighted l1 violation must pass the rule's test.

    Each constraint's weight follows its multiplier, after Powell (1978).
    """

    weights: Array
    memory: PyTree

    @classmethod
    def empty(cls, rule: Rule, violations: Array) -> "Penalty":
        return cls(jnp.zeros_like(violations), rule.init(jnp.ones((), violations.dtype)))

    def forgetting(self, rule: Rule) -> "Penalty":
        return self.empty(rule, self.weights)._replace(weights=self.weights)

    def facing(self, outlook: Outlook) -> "Penalty":
        least = 1.1 * jnp.abs(outlook.multipliers)
        weights = jnp.maximum(least, (self.weights + least) / 2)
        lacking = outlook.slope / 0.9 - jnp.sum(weights * outlook.violations)
        total = jnp.sum(outlook.violations)
        violated = total > 64 * jnp.finfo(total.dtype).eps
        return self._replace(
            weights=weights + violated * jnp.maximum(lacking, 0) / safe_divisor(total)
        )

    def slack(self, rule: Rule) -> Scalar:
        return rule.slack(self.memory)

    def accepts(self, rule: Rule, outlook: Outlook, trial: Trial) -> Scalar:
        predicted = jnp.maximum(jnp.sum(self.weights * outlook.violations) - outlook.slope, 0)
        rounding = outlook.rounding + 16 * jnp.finfo(predicted.dtype).eps * jnp.sum(self.weights)
        allowed = self.slack(rule) + rounding
        return self._decrease(outlook, trial) + allowed >= _ARMIJO * trial.size * predicted

    def after(self, rule: Rule, outlook: Outlook, trial: Trial) -> "Penalty":
        progress = Progress(self._decrease(outlook, trial), trial.size)
        return self._replace(memory=rule.update(self.memory, progress))

    def _decrease(self, outlook: Outlook, trial: Trial) -> Scalar:
        return trial.gain + jnp.sum(self.weights * (outlook.violations - trial.violations))


class Filter(NamedTuple):
    """A trial must improve the cost or the violation, on recent iterates and on each entry.

    The nonmonotone filter of Su and Pu (2009), with the switching condition of Waechter and
    Biegler (2006). An entry holds its cost over the current one, so a game needs no potential.
    """

    violations: Array
    excesses: Array
    gains: PyTree  # The rule's memory of the gains,
    repairs: PyTree  # and of the falls in violation.

    @classmethod
    def empty(cls, rule: Rule, violations: Array) -> "Filter":
        ceiling = jnp.full(_FILTER_LENGTH, 1e4 * jnp.maximum(jnp.sum(violations), 1))
        memory = rule.init(jnp.ones((), violations.dtype))
        return cls(ceiling, jnp.full_like(ceiling, -jnp.inf), memory, memory)

    def forgetting(self, rule: Rule) -> "Filter":
        return self.empty(rule, self.violations[:1] / 1e4)

    def facing(self, outlook: Outlook) -> "Filter":
        return self

    def slack(self, rule: Rule) -> Scalar:
        return rule.slack(self.gains)

    def accepts(self, rule: Rule, outlook: Outlook, trial: Trial) -> Scalar:
        old, new = jnp.sum(outlook.violations), jnp.sum(trial.violations)
        gain = trial.gain + outlook.rounding
        beats = (new <= (1 - _MARGIN) * self.violations) | (
            self.excesses + gain >= _MARGIN * self.violations
        )
        gain += self.slack(rule)
        improves = (new <= (1 - _MARGIN) * (old + rule.slack(self.repairs))) | (
            gain >= _MARGIN * old
        )
        descends = gain >= -_ARMIJO * trial.size * outlook.slope
        passes = jnp.where(_aims_at_cost(outlook, trial), descends, improves)
        return jnp.all(beats) & passes & jnp.isfinite(gain + new)

    def after(self, rule: Rule, outlook: Outlook, trial: Trial) -> "Filter":
        old = jnp.sum(outlook.violations)
        repair = old - jnp.sum(trial.violations)
        # The first entry is the ceiling, and the oldest of the others makes room. The new one is
        # the reference that this step beat, so that the filter is as lenient as the rule.
        entry = old + rule.slack(self.repairs), self.slack(rule)
        entries = self.violations, self.excesses
        longer = tuple(
            jnp.concatenate([past[:1], new[None], past[1:-1]])
            for past, new in zip(entries, entry, strict=True)
        )
        violations, excesses = select(_aims_at_cost(outlook, trial), entries, longer)
        return Filter(
            violations,
            excesses + trial.gain,
            rule.update(self.gains, Progress(trial.gain, trial.size)),
            rule.update(self.repairs, Progress(repair, trial.size)),
        )


def _aims_at_cost(outlook: Outlook, trial: Trial) -> Scalar:
    """Whether the point is so nearly feasible that the step must lower the cost."""
    violation, fall = jnp.sum(outlook.violations), jnp.maximum(-outlook.slope, 0)
    return (violation <= 1e-4) & (trial.size * fall**2.3 > violation**1.1)
