"""Writing a .sol file, in which a solver answers AMPL, Pyomo or JuMP."""

import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nmjax.ampl.model import Header
from nmjax.core.files import atomic_path
from nmjax.core.solution import Status

# AMPL's `solve_result_num`. From 100 to 199 is "solved?", which Pyomo and JuMP call optimal.
RESULTS = {
    Status.SUCCESS: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.MAX_STEPS: 400,
    Status.STALLED: 500,
    Status.NONFINITE: 501,
    Status.SADDLE: 502,
}
_OF_VARIABLES_AND_REAL = 4


class Answer(NamedTuple):
    status: Status
    message: str  # On one line.
    x: np.ndarray
    duals: np.ndarray
    bound_duals: np.ndarray  # Of the lower bounds, and of the upper ones.


def write_sol(path: str | os.PathLike[str], header: Header, answer: Answer) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in _lines(header, answer))


def _lines(header: Header, answer: Answer) -> Iterator[object]:
    count, *options = header.options
    options, tolerance = options[: int(count)], options[int(count) :]
    yield from (answer.message, "", "Options", int(count) + 2 * len(tolerance), *options)
    yield from (header.constraints, answer.duals.size, header.variables, answer.x.size, *tolerance)
    yield from (answer.duals + 0.0).tolist()
    yield from answer.x.tolist()
    yield f"objno 0 {RESULTS[answer.status]}"
    lower, upper = answer.bound_duals
    # JuMP reads the duals of bounds only under IPOPT's names.
    suffixes = {"rc": lower + upper, "ipopt_zL_out": lower, "ipopt_zU_out": upper}
    for name, values in suffixes.items() if header.takes_suffixes else ():
        yield from (f"suffix {_OF_VARIABLES_AND_REAL} {values.size} {len(name) + 1} 0 0", name)
        yield from (f"{place} {value}" for place, value in enumerate((values + 0.0).tolist()))
