"""The `nmjax-ampl` command, which speaks AMPL's solver protocol."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from nmjax import __version__, linear
from nmjax.ampl.lowering import Lowered
from nmjax.ampl.model import Model, read_model
from nmjax.ampl.sol import Answer, write_sol
from nmjax.commands import interrupts
from nmjax.core.solution import SolveWarning, Status
from nmjax.solve import solve

_LINEAR_SOLVERS = {
    kind.__name__.lower(): kind
    for kind in (linear.Dense, linear.Banded, linear.SparseLU, linear.Krylov)
}
_FLAGS = {"0": False, "1": True, "false": False, "true": True}
_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "tol": (float, "the residual to reach, by default 1e-8"),
    "max_steps": (int, "an integer that limits the steps"),
    "verbose": (_FLAGS.__getitem__, "1 to print each step, or 0"),
    "linear_solver": (lambda name: _LINEAR_SOLVERS[name](), " or ".join(_LINEAR_SOLVERS)),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit code is 0 if it wrote a .sol file, which holds the status."""
    arguments = _parser().parse_intermixed_args(argv)
    stub = arguments.stub.removesuffix(".nl")
    try:
        options = _options(" ".join([os.environ.get("nmjax_options", ""), *arguments.options]))  # noqa: SIM112
        model = read_model(f"{stub}.nl")
        with jax.enable_x64(True):
            answer = _answer(model, options)
        with interrupts.raising():
            write_sol(f"{stub}.sol", model.header, answer)
    except (OSError, ValueError) as error:
        print(f"nmjax-ampl: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return interrupts.INTERRUPTED
    print(answer.message)
    return 0


def _parser() -> argparse.ArgumentParser:
    listed = "".join(f"\n  {name:15}{meaning}" for name, (_, meaning) in _OPTIONS.items())
    parser = argparse.ArgumentParser(
        prog="nmjax-ampl",
        description="Solve the model in STUB.nl, and write STUB.sol, for Pyomo, JuMP or AMPL.",
        epilog=f"names, which the environment variable nmjax_options may set too:{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("stub", metavar="STUB", help="the file, with or without .nl")
    parser.add_argument("options", nargs="*", metavar="NAME=VALUE")
    parser.add_argument(
        "-AMPL", "-s", action="store_true", help="accepted; STUB.sol is always written"
    )
    parser.add_argument("-v", "--version", action="version", version=f"nmjax {__version__}")
    return parser


def _options(text: str) -> dict[str, Any]:
    """From `name=value` or `name value`, as AMPL allows. The last of a name counts."""
    words, options = iter(re.findall(r"[^\s=]+", text)), {}
    for name in words:
        if name not in _OPTIONS:
            raise ValueError(f"There is no option {name!r}. The options are {', '.join(_OPTIONS)}.")
        (convert, meaning), value = _OPTIONS[name], next(words, "")
        try:
            options[name] = convert(value.lower())
        except (KeyError, ValueError):
            raise ValueError(f"The option {name} is {value!r}. It should be {meaning}.") from None
    return options


def _answer(model: Model, options: dict[str, Any]) -> Answer:
    heading = f"nmjax {__version__}:"
    for noun, (lower, upper) in ("variable", model.bounds), ("constraint", model.ranges):
        for place in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            cause = f"The bounds of {noun} {place} are {lower[place]} and {upper[place]}."
            duals = np.zeros(model.partners.size), np.zeros(model.bounds.shape)
            return Answer(Status.INFEASIBLE, f"{heading} INFEASIBLE. {cause}", model.start, *duals)
    lowered = Lowered(model)
    with warnings.catch_warnings(action="ignore", category=SolveWarning):
        solution = solve(lowered.problem, model.start, **options)
    status = Status(int(solution.status))
    message = (
        f"{heading} {status.name} after {int(solution.steps)} steps, at residual "
        f"{float(solution.residual):.2e}."
    )
    if status != Status.SUCCESS:
        message += f" {solution.message}"
    elif lowered.optimises:
        message += f" The objective is {float(jax.jit(lowered.objective)(solution.x)):.12g}."
    duals = lowered.duals(solution), lowered.bound_duals(solution)
    return Answer(status, message, np.asarray(solution.x), *duals)
