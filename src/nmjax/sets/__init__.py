"""Feasible sets: a projection, and where it exists a linear oracle."""

from nmjax.sets.ball import Ball
from nmjax.sets.base import ConvexSet
from nmjax.sets.box import Box
from nmjax.sets.box_hyperplane import BoxHyperplane
from nmjax.sets.simplex import Simplex

__all__ = ["Ball", "Box", "BoxHyperplane", "ConvexSet", "Simplex"]
