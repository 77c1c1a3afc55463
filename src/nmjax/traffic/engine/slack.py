"""The rules of `nmjax.rules` for the kernels: the same slack from the same stored decreases."""

import math
from typing import NamedTuple

import numpy as np

from nmjax.rules import Controlled, MaxOfRecent, Monotone, Rule
from nmjax.traffic.engine.compiler import inlined


class Memory(NamedTuple):
    """A controlled rule and its state. The other two rules are special cases of it."""

    sums: np.ndarray  # Of the last 1, 2, ... decreases.
    cap: np.ndarray  # One number, which falls with every step.
    beta: float = 1.0
    scale: float = 1.0
    omega: float = 1.0


def start_memory(rule: Rule) -> Memory:
    # Exact types: a subclass may have changed the slack, which the kernel would not see.
    if type(rule) is Monotone:
        return Memory(np.zeros(0), np.array([math.inf]))
    if type(rule) is MaxOfRecent:
        return Memory(np.zeros(rule.window), np.array([math.inf]))
    if type(rule) is Controlled and rule.shape is None:
        settings = float(rule.beta), float(rule.scale), float(rule.omega)
        return Memory(np.zeros(rule.window), np.array([float(rule.bound)]), *settings)
    raise ValueError(
        f"Traffic assignment cannot use the rule {rule!r}. Its compiled kernels know "
        "nm.rules.Monotone(), MaxOfRecent(window), and Controlled(beta, window) without `shape`."
    )


@inlined
def slack(memory: Memory) -> float:
    largest = 0.0
    for position in range(memory.sums.size):
        largest = max(largest, memory.sums[position])
    if memory.beta != 1:
        excess = largest / memory.scale
        largest = memory.scale * excess ** (memory.beta if excess > 1 else 1 / memory.beta)
    return min(largest, memory.cap[0])


@inlined
def remember(memory: Memory, decrease: float) -> None:
    shorter = 0.0
    for position in range(memory.sums.size):
        shorter, memory.sums[position] = memory.sums[position], shorter + decrease
    memory.cap[0] /= memory.omega
