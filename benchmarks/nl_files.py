"""Reading and compiling models that Pyomo writes, as they grow.

IPOPT's own command, `ipopt`, is timed too if it is on the PATH.
"""

import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import nmjax as nm
from benchmarks.harness import publish, table, timed

SIZES = 500, 5000, 50_000


def control(size: int) -> pyo.ConcreteModel:
    """A state with a nonlinear drift follows a cosine, under bounded controls."""
    model, steps = pyo.ConcreteModel(), range(size // 2)
    model.x = x = pyo.Var(range(len(steps) + 1), initialize=1)
    model.u = u = pyo.Var(steps, bounds=(-0.6, 0.6), initialize=0)
    x[0].fix(2)
    h = 10 / len(steps)
    model.dynamics = pyo.Constraint(
        steps, rule=lambda _, t: x[t + 1] == x[t] + h * (u[t] - pyo.sin(x[t]))
    )
    costs = ((x[t + 1] - math.cos(t * h)) ** 2 + 0.1 * pyo.exp(u[t] ** 2) for t in steps)
    model.cost = pyo.Objective(expr=h * sum(costs))
    return model


def obstacle(size: int) -> pyo.ConcreteModel:
    """A ring of stiffening springs above a floor. Pyomo adds a variable for each pair."""
    model, n = pyo.ConcreteModel(), size // 2
    model.x = x = pyo.Var(range(n), initialize=1)

    def pair(_: object, i: int) -> object:
        force = 2.5 * x[i] + x[i] ** 3 - x[(i + 1) % n] - x[(i - 1) % n] - math.sin(i)
        return complements(x[i] >= 0, force >= 0)

    model.pairs = Complementarity(range(n), rule=pair)
    pyo.TransformationFactory("mpec.nl").apply_to(model)
    return model


def measure(path: str) -> None:
    """In a process that has compiled nothing."""
    jax.config.update("jax_enable_x64", True)
    nm.read_nl(path)  # It loads SciPy.
    reading, (problem, x0) = timed(lambda: nm.read_nl(path))
    first, _ = timed(lambda: nm.solve(problem, x0, throw=True))
    warm, solution = timed(lambda: nm.solve(problem, x0))
    print(json.dumps([reading, first - warm, warm, int(solution.steps), solution.linear_solver]))


def ipopt(path: Path) -> float:
    seconds, found = timed(lambda: subprocess.check_output(["ipopt", path], text=True))
    assert "Optimal Solution Found" in found
    return seconds


def main() -> None:
    rows, ratios = [], []
    for make in control, obstacle:
        for size in SIZES:
            with tempfile.TemporaryDirectory() as folder:
                make(size).write(str(path := Path(folder, "model.nl")))
                lines = path.read_text().count("\n")
                command = [sys.executable, "-m", "benchmarks.nl_files", path]
                reading, *rest = json.loads(subprocess.check_output(command))
                peer = ipopt(path) if make is control and shutil.which("ipopt") else ""
            rows.append([make.__name__, f"{size:,}", reading, 1e6 * reading / lines, *rest, peer])
        ratios.append(rows[-1][4] / rows[-len(SIZES)][4])
    header = "Model", "Variables", "Reading (s)", "µs a line", "Compiling (s)", "Solve (s)", "Steps"
    growth = " and ".join(f"{ratio:.2f}" for ratio in ratios)
    publish(
        "nl files",
        f"""## Models in .nl files

`python -m benchmarks.nl_files` has Pyomo write a control and a complementarity problem, and
solves each in a new process on JAX {jax.__version__}. Compiling is the first call less the
second, so it includes finding the pattern. For the largest models it takes {growth} times as long
as for the smallest. IPOPT's time is that of its whole command, which compiles nothing.

{table([*header, "Linear solver", "IPOPT (s)"], rows)}""",
    )


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
