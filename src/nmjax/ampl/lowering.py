"""From the model of a .nl file to a problem, and from that problem's multipliers back to duals."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.ampl.combinations import complements, equalities, inequalities, picking
from nmjax.ampl.evaluation import Rows
from nmjax.ampl.model import Model, read_model
from nmjax.ampl.square import square_problem
from nmjax.core.problem import Problem
from nmjax.core.solution import Solution
from nmjax.equations.problem import Equations
from nmjax.equilibria.mpcc.problem import MPCC
from nmjax.minimization.problem import Minimization
from nmjax.sets.box import Box


def read_nl(path: str | os.PathLike[str]) -> tuple[Problem, np.ndarray]:
    """The problem and the start in a .nl file in AMPL's text format, as Pyomo and JuMP write it.

    `x` is one vector, in the file's order of variables. An objective to maximise is negated. A
    model that is not continuous, and a file that is broken, raise `ValueError` with the line.

    Args:
        path: The file.
    """
    model = read_model(path)
    return Lowered(model).problem, model.start


class Lowered:
    """A model as the narrowest kind of problem that has the same solutions."""

    def __init__(self, model: Model) -> None:
        self._model, graph = model, model.graph
        self._paired, pairs = complements(model)
        self._rows = {"ineq": inequalities(model), "eq": equalities(model)[1], "complements": pairs}

        # A bound that has no part in a variable's complementarity is an inequality of its own.
        self._apart = np.zeros(model.bounds.shape, bool)
        self._apart[:, self._paired] = model.ranges[:, model.partners >= 0][::-1] == 0
        self._apart &= np.isfinite(model.bounds)
        self._bounds = np.where(self._apart, [[-np.inf], [np.inf]], model.bounds)

        rows = np.array([] if model.objective is None else [model.objective], int)
        self._cost = Rows(graph, picking(rows, graph.constants.size, model.sense))
        self.optimises = graph.matrix[rows].nnz > 0
        self.problem = self._problem()

    def objective(self, x: Array) -> Array:
        """With the model's own sign."""
        return self._model.sense * self._minimand(x)

    def duals(self, solution: Solution) -> np.ndarray:
        """The slope of the optimal objective in each constraint's bound, as AMPL defines them."""
        duals = np.zeros(self._model.partners.size)
        for name, (weights, offsets) in self._rows.items():
            if self.optimises and offsets.size:
                duals -= np.asarray(getattr(solution.multipliers, name))[: offsets.size] @ weights
        return self._model.sense * duals

    def bound_duals(self, solution: Solution) -> np.ndarray:
        """The same in the variables' lower bounds, and in their upper bounds."""
        duals, found = np.zeros(self._bounds.shape), solution.multipliers
        if self.optimises and found is None:
            slopes = np.asarray(jax.jit(jax.grad(self._minimand))(solution.x))
            duals = np.maximum([slopes, -slopes], 0) * (np.asarray(solution.x) == self._bounds)
        elif self.optimises:
            duals = np.array([found.lower, found.upper])
            if self._apart.any():
                duals[self._apart] = np.asarray(found.ineq)[self._rows["ineq"].offsets.size :]
        return self._model.sense * duals * [[1], [-1]]

    def _minimand(self, x: Array, args: Any = None) -> Array:
        return jnp.sum(self._cost(x))

    def _inequalities(self) -> Any:
        rows, (sides, places) = self._rows["ineq"].function(self._model), np.nonzero(self._apart)
        if not places.size:
            return rows
        signs, bounds = 2 * sides - 1, self._model.bounds[self._apart]
        return lambda x, args: jnp.concatenate(
            [rows(x) if rows else x[:0], signs * (x[places] - bounds)], dtype=x.dtype
        )

    def _problem(self) -> Problem:
        model, ineq = self._model, self._inequalities()
        lower, upper = (side if np.isfinite(side).any() else None for side in self._bounds)
        conditions = self._paired.size + self._rows["eq"].offsets.size
        square = conditions == model.start.size and not self.optimises
        if square and self._paired.size:
            return square_problem(model, self._bounds, ineq)
        eq, pairs = (self._rows[name].function(model) for name in ("eq", "complements"))
        if pairs:
            return MPCC(self._minimand, pairs, tuple(self._paired), lower, upper, ineq, eq)
        if square and eq and not ineq:
            return Equations(eq, Box(lower, upper))
        return Minimization(self._minimand, Box(lower, upper), ineq=ineq, eq=eq)
