"""Feasible sets: a projection, and where it exists a linear oracle."""

from nmjax.sets.base import ConvexSet
from nmjax.sets.box import Box

__all__ = ["Box", "ConvexSet"]
