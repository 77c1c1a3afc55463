"""A model with no objective, and an equality or a complementarity for each variable."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nmjax.ampl.combinations import Combination, complements, equalities, picking
from nmjax.ampl.model import Model
from nmjax.core.problem import Problem
from nmjax.equilibria.variational import QVI, Complementarity


def square_problem(model: Model, bounds: np.ndarray, ineq: Callable[..., Any] | None) -> Problem:
    """Each equality becomes the row of a variable that no constraint is complementary to."""
    (places, eq), (paired, rows), size = equalities(model), complements(model), model.start.size
    owners, matrix = _owners(model, places, paired), model.graph.matrix[model.constraints]
    slopes = (matrix[places] * picking(owners, matrix.shape[1])).sum(axis=1)
    eq = eq.times(picking(np.arange(owners.size), owners.size, np.where(slopes < 0, -1, 1)))

    # Pyomo writes "F(x) complements x" as "v complements x" and "v = F(x)". With F back in the
    # place of v, the problem is as monotone as the user's. That only adds an equality to a row.
    terms = rows.weights @ matrix
    alone = picking(np.arange(paired.size), paired.size, np.diff(terms.indptr) == 1) @ terms
    inverse = picking(owners, matrix.shape[1], 1 / np.where(slopes, np.abs(slopes), np.inf))
    # At a bound, a variable's row need not vanish. So a bounded one's equality stands apart.
    bounded = np.isfinite(bounds[:, owners]).any(axis=0)
    to_paired, to_owners = picking(paired, size).T, picking(owners, size, ~bounded).T
    added = eq.times(to_owners - to_paired @ alone @ inverse.T)
    operator: Any = Combination(to_paired @ rows.weights + added.weights, added.offsets).function(
        model
    )
    if not (ineq or bounded.any()):
        return Complementarity(operator, *bounds)

    held, apart = (
        owners[bounded],
        eq.times(picking(np.flatnonzero(bounded), owners.size)).function(model),
    )
    # These constrain x and not y, so that no multiplier enters the row of a paired variable.
    return QVI(
        operator,
        None if ineq is None else lambda y, x, args: ineq(x, args),
        None if apart is None else lambda y, x, args: apart(x) + (y - x)[held],
        *bounds,
    )


def _owners(model: Model, places: np.ndarray, paired: np.ndarray) -> np.ndarray:
    """An unpaired variable for each equality: one that appears in it, where that can be had."""
    import scipy.sparse.csgraph  # It is slow to load.

    unpaired = np.setdiff1d(np.arange(model.start.size), paired)
    entries = np.ones(model.incidence[0].size), model.incidence
    incidence = scipy.sparse.csr_array(entries, (model.partners.size, model.start.size))
    found = scipy.sparse.csgraph.maximum_bipartite_matching(
        incidence[places][:, unpaired], perm_type="column"
    )
    found[found < 0] = np.setdiff1d(np.arange(unpaired.size), found)
    return unpaired[found]
