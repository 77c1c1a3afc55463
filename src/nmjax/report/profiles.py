"""Dolan and Moré's performance profiles."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Profile(NamedTuple):
    """One solver's cost on each problem, over the least cost of any solver on it."""

    ratios: np.ndarray
    """In the order of the problems; infinite where this solver failed."""

    def within(self, factor: ArrayLike) -> np.ndarray:
        """The fraction of the problems that it solved at no more than `factor` times the least."""
        solved = np.sort(self.ratios[np.isfinite(self.ratios)])
        return np.searchsorted(solved, factor, side="right") / self.ratios.size


def performance_profiles(costs: Mapping[str, ArrayLike]) -> dict[str, Profile]:
    """The performance profile of each solver.

    Dolan and Moré (2002), Math. Program. 91, 201-213. Problems that no solver solved count
    against all. Where the least cost is 0, only those who reach it have a finite ratio.

    Args:
        costs: For each solver, its cost on each problem: infinite or NaN for a failure.
    """
    rows = {name: np.asarray(row, float) for name, row in costs.items()}
    shapes = {row.shape for row in rows.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape == (0,):
        seen = {name: row.shape for name, row in rows.items()}
        raise ValueError(
            f"`costs` needs one number for each problem from every solver, but has shapes {seen}."
        )
    table = np.array(list(rows.values()))
    if (table < 0).any():
        raise ValueError("`costs` has a negative entry. Mark a failure with infinity or NaN.")
    solved = np.isfinite(table)
    least = np.where(solved, table, np.inf).min(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(solved, np.where(table == least, 1, table / least), np.inf)
    return {name: Profile(row) for name, row in zip(rows, ratios, strict=True)}
