"""Block decomposition: minimisation over a product of sets, one block at a time."""

from nmjax.minimization.blocks.frank_wolfe import FrankWolfe
from nmjax.minimization.blocks.gauss_southwell import GaussSouthwell
from nmjax.minimization.blocks.gradient import BlockGradient
from nmjax.minimization.blocks.problem import BlockMinimization
from nmjax.minimization.blocks.terms import Terms

__all__ = ["BlockGradient", "BlockMinimization", "FrankWolfe", "GaussSouthwell", "Terms"]
