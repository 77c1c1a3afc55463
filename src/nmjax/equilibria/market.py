"""A price that the players of a game take as given, and the condition that it clears."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
from jaxtyping import PyTree

from nmjax.core.problem import check_callable


class Market(eqx.Module):
    """A member of a `Game` whose strategy is a price. The others take that price as given.

    The excess supply is complementary to the price: it is zero between the bounds, at least zero
    at the lower bound, and at most zero at the upper one. A market has no cost, and shared
    constraints do not bind it.

    Args:
        excess_supply: `excess_supply(x, args)`, supply less demand, shaped like the price. It may
            depend on every strategy, the price included.
        lower: Lower bounds on the price: a number, an array, or a pytree like it. `None` is no
            bound, so that the market clears exactly and the price may be negative.
        upper: Upper bounds, likewise: a price cap, at which demand is rationed.
    """

    excess_supply: Callable[[PyTree, PyTree], PyTree]
    lower: PyTree = 0.0
    upper: PyTree = None

    ineq: ClassVar[None] = None
    eq: ClassVar[None] = None

    def __check_init__(self) -> None:
        check_callable(self.excess_supply, "A market's `excess_supply`")
