"""Programs with complementarity constraints, and the leaders whose problems are such programs."""

from nmjax.equilibria.mpcc.problem import MPCC, MPCCMultipliers
from nmjax.equilibria.mpcc.stackelberg import Stackelberg, StackelbergMultipliers

__all__ = ["MPCC", "MPCCMultipliers", "Stackelberg", "StackelbergMultipliers"]
