"""Random minimisations and equations whose solution, and its derivative, are known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import nmjax as nm


class Planted(NamedTuple):
    """In `y = x / units`, the operator is `matrix e + e^3 + push - shift pull`, `e = y - root`."""

    matrix: np.ndarray
    root: np.ndarray
    push: np.ndarray  # The multipliers of the bounds that hold.
    pull: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    units: np.ndarray
    weights: np.ndarray  # Of each equation. The first is that of an objective.
    shift: np.ndarray

    def operator(self, y):
        error = y - self.root
        return self.matrix @ error + error**3 + self.push - self.shift * self.pull

    def slope(self):
        """Of `y`, with respect to `shift`."""
        free, slope = self.push == 0, np.zeros_like(self.root)
        slope[free] = np.linalg.solve(self.matrix[np.ix_(free, free)], self.pull[free])
        return slope

    def violation(self, y):
        return np.abs(y - np.clip(y - self.operator(y), self.lower, self.upper)).max()

    def astype(self, dtype):
        return Planted(*(np.asarray(field, dtype) for field in self))


def plant(kind, seed, size=6, condition=30.0):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(size, size)))[0] for _ in range(2))
    matrix = left * np.geomspace(1, condition, size) @ left.T
    root, push = random.normal(size=size), random.choice([-1.0, 0, 0, 0, 1], size)
    if kind is nm.Equations:
        matrix, push = matrix + right - right.T, 0 * push
    lower = np.where(push > 0, root, root - random.choice([0.5, np.inf], size))
    upper = np.where(push < 0, root, root + random.choice([0.5, np.inf], size))
    push *= random.uniform(0.5, 2, size)
    pull, start = random.normal(size=(2, size))
    ones = np.ones(size)
    return Planted(matrix, root, push, pull, lower, upper, 2 * start, ones, ones, np.zeros(()))


def objective(x, case):
    error = x / case.units - case.root
    linear = case.matrix @ error / 2 + case.push - case.shift * case.pull
    return case.weights[0] * (error @ linear + jnp.sum(error**4) / 4)


def equations(x, case):
    return case.weights * case.operator(x / case.units)


def solve(kind, case, solver=None):
    box = nm.Box(case.lower * case.units, case.upper * case.units)
    problem = kind(equations if kind is nm.Equations else objective, box)
    return nm.solve(problem, case.start * case.units, case, solver=solver)
