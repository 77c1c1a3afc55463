"""The record that describes a published test problem."""

import dataclasses

from jaxtyping import PyTree

from nmjax.core.problem import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A test problem, with its starts and what is known of its solutions.

    Solve it with `nm.solve(case.problem, case.starts[0], case.args)`. Its functions compute in
    the float type of the start.
    """

    name: str
    """The name under which the literature knows it."""
    problem: Problem = dataclasses.field(repr=False)
    """What to pass to `solve`."""
    starts: tuple[PyTree, ...] = dataclasses.field(repr=False)
    """The standard starting points. Some violate the bounds or constraints on purpose."""
    _: dataclasses.KW_ONLY
    source: str
    """Whom the problem is due to."""
    args: PyTree = dataclasses.field(default=None, repr=False)
    """The `args` of its functions."""
    solutions: tuple[PyTree, ...] = dataclasses.field(default=(), repr=False)
    """Known solutions, shaped like a start. There may be others, unless `unique`."""
    unique: bool = False
    """Whether `solutions[0]` is known to be the only solution of `problem` as it is declared."""
    minimum: float | None = None
    """The least value of the objective of a minimisation problem, where it is known."""
    doubts: str = ""
    """Where this statement of the problem may differ from the original."""
