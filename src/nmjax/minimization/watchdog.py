"""The watchdog scheme: full steps on trust, and a way back if they disappoint."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Scalar

from nmjax.core.checks import check_between, check_count
from nmjax.core.trees import select
from nmjax.minimization.evaluation import Evaluation, decrease_between, radius_of


class Guard(NamedTuple):
    checkpoint: Evaluation  # The last point that passed a test.
    gradient_step: Scalar  # As it was there.
    decrease: Scalar  # Since then.
    unchecked: Scalar  # Steps since then.
    radius: Scalar
    retreated: Scalar  # Whether the last step went back to the checkpoint.


class Watchdog(eqx.Module):
    """Lets a line-search method take short steps in full, however much the objective rises.

    The point must be below the rule's reference value after `steps` such steps, before any step
    that is not short, and at the end. If it is not, the method goes back to the last point that
    was, and searches from there. The rule remembers only points that passed.

    Grippo, Lampariello and Lucidi (1991), Numer. Math. 59, 779-805.

    Args:
        steps: The most steps in a row that are taken on trust.
        radius: The longest of them at first, as a multiple of the start's size or of 1.
        shrink: The factor by which each of them lowers that limit.
    """

    steps: int = eqx.field(static=True, default=5)
    radius: float = eqx.field(static=True, default=1.0, kw_only=True)
    shrink: float = eqx.field(static=True, default=0.9, kw_only=True)

    def __check_init__(self) -> None:
        check_count("steps", self.steps)
        check_between("radius", self.radius, 0, jnp.inf)
        check_between("shrink", self.shrink, 0, 1)

    def _begin(self, at: Evaluation, gradient_step: Scalar) -> Guard:
        zero, radius = jnp.zeros_like(at.value), self.radius * radius_of(at.point)
        return Guard(at, gradient_step, zero, jnp.int32(0), radius, jnp.bool_(False))

    def _review(
        self,
        guard: Guard,
        new: Evaluation,
        gradient_step: Scalar,
        decrease: Scalar,
        slack: Scalar,
        on_trust: Scalar,
        final: Scalar,
    ) -> tuple[Guard, Scalar, Scalar]:
        """The guard after a step, whether `new` has passed, and the decrease up to it."""
        pending = guard.unchecked > 0
        decrease = jnp.where(pending, decrease_between(guard.checkpoint, new), decrease)
        due = ~on_trust | (guard.unchecked + 1 >= self.steps) | final
        passed = due & ((decrease + slack > 0) | ~(pending | on_trust))
        checkpoint = select(passed, new, guard.checkpoint)
        guard = Guard(
            checkpoint,
            jnp.where(passed, gradient_step, guard.gradient_step),
            jnp.where(due, 0, decrease),
            jnp.where(due, 0, guard.unchecked + 1),
            jnp.where(on_trust, self.shrink, 1) * guard.radius,
            due & ~passed,
        )
        return guard, passed, decrease


def check_watchdog(watchdog: object) -> None:
    if not isinstance(watchdog, Watchdog | None):
        raise TypeError(f"`watchdog` must be an nm.Watchdog() or None, not {watchdog!r}.")
