"""Projected gradient directions."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Scalar

from nmjax.minimization.blocks.moves import Move, projected_gradient
from nmjax.minimization.blocks.product import BlockSet
from nmjax.minimization.blocks.sweep import BlockDescent
from nmjax.minimization.blocks.views import View
from nmjax.minimization.evaluation import Evaluation
from nmjax.minimization.line_search import Armijo, LineSearch


class BlockGradient(BlockDescent):
    r"""Each block searches along $P(x - \lambda \nabla f) - x$, with a spectral $\lambda$.

    It works on any set, and is the first stage of the default for `BlockMinimization`. It is
    proved to converge with `Armijo`, the default `search`, and with `Quadratic`. One step of
    `solve` is one sweep over all blocks.

    Galli, Galligari and Sciandrone (2019), Comput. Optim. Appl. 75, 113-144.

    Args:
        rule: The nonmonotone rule. Its memory counts the steps of all blocks together.
        search: The line search.
        shuffle: Whether each sweep visits the blocks of one form in a new random order.
        seed: That of the shuffles.
        repeats: The most steps that a block takes in a row: 1 by default.
    """

    search: LineSearch = eqx.field(default=Armijo(), kw_only=True)

    _products: ClassVar[int] = 0

    def _move(self, view: View, feasible: BlockSet, at: Evaluation, gradient_step: Scalar) -> Move:
        return projected_gradient(feasible, at, gradient_step)

    def _settle(self, feasible: BlockSet, point: Array) -> Array:
        return point
