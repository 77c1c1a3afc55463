"""Time and peak memory of large problems, each in a process of its own."""

import argparse
import json
import resource
import subprocess
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import nmjax as nm
from benchmarks.harness import publish, table, timed, warm_time
from examples.vehicle_charging import GRID_LIMIT, charging_game, fleet
from tests.support.kkt import residual

SIZES = {"vehicles": (1_000, 10_000), "equations": (100_000,)}

Setup = tuple[Callable[[], nm.Solution], Callable[[nm.Solution], float]]
"""The solve, and a residual of its result that does not come from the library."""


def vehicles(size: int) -> Setup:
    traits, power = jax.device_put(fleet(size))
    game, start = charging_game(traits, power), jnp.zeros_like(power)
    return lambda: nm.solve(game, start, GRID_LIMIT), lambda sol: residual(game, sol, GRID_LIMIT)


def equations(size: int) -> Setup:
    """Broyden's tridiagonal system: Moré, Garbow and Hillstrom (1981), problem 30."""

    def broyden(x: Array, args: None) -> Array:
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    problem, start = nm.Equations(broyden), jnp.full(size, -1.0)
    return lambda: nm.solve(problem, start), lambda sol: np.abs(broyden(sol.x, None)).max()


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def measure_here(kind: str, size: int) -> list[object]:
    jax.config.update("jax_enable_x64", True)
    solve, judge = {"vehicles": vehicles, "equations": equations}[kind](size)
    first, solution = timed(solve)
    warm, peak = warm_time(solve), peak_megabytes()
    status = nm.Status(int(solution.status)).name
    return [status, float(judge(solution)), int(solution.steps), first, warm, peak]


def measure(kind: str, size: int) -> list:
    command = [sys.executable, "-m", "benchmarks.scaling", "--one", kind, str(size)]
    return json.loads(subprocess.check_output(command, text=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, metavar=("KIND", "SIZE"), help="print one row, as JSON")
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure_here(options.one[0], int(options.one[1]))))
        return
    rows = [[f"{n:,} {kind}", *measure(kind, n)] for kind, sizes in SIZES.items() for n in sizes]
    header = ["Problem", "Status", "Residual", "Steps", "First call (s)", "Warm (s)", "Peak (MB)"]
    text = f"""## Large problems

`python -m benchmarks.scaling` solves the [charging game](examples.md#charge-10000-vehicles),
with 24 variables a vehicle, and Broyden's tridiagonal equations, with the default solvers in
float64. Each runs in a new process, whose peak resident memory includes Python, JAX and the
compiler. The residual is computed apart from the library, in the problem's own units.

{table(header, rows)}

Ten times the vehicles take {rows[1][-2] / rows[0][-2]:.1f} times the warm time.
"""
    publish("scaling", text)


if __name__ == "__main__":
    main()
