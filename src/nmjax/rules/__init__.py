"""Nonmonotone rules. Each turns a memory of past decreases into a slack."""

from nmjax.rules.base import Progress, Rule
from nmjax.rules.controlled import Controlled
from nmjax.rules.max_of_recent import MaxOfRecent
from nmjax.rules.monotone import Monotone

__all__ = ["Controlled", "MaxOfRecent", "Monotone", "Progress", "Rule"]
