"""Large sparse models with nothing declared: against IPOPT, and as they grow."""

import argparse
import json
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import nmjax as nm
from benchmarks.harness import publish, table, timed, warm_time
from benchmarks.scaling import peak_megabytes
from tests.support.testsets import load

MODELS = {
    "bigmcp": lambda models: models.CASES["bigmcp"],
    "obstacle(300)": lambda models: models.obstacle(300),
    "market(50, 168)": lambda models: models.market(50, 168),
    "market(50, 24)": lambda models: models.market(50, 24),
    "market(50, 240)": lambda models: models.market(50, 240),
}
AGAINST_IPOPT = "obstacle(300)", "market(50, 168)"
HORIZONS = 25, 50, 100, 200
STEPS = 12


def _perturbed(name: str, case: Any) -> tuple[nm.Complementarity, np.ndarray]:
    """The model with a parameter for the derivative, and weights on its unknowns."""
    shifts, weights = np.random.default_rng(0).normal(size=(2, case.lower.size))

    def shifted(x: jax.Array, shift: float) -> jax.Array:
        return case.F(x) + 1e-3 * shift * shifts

    if name != "bigmcp":
        return nm.Complementarity(shifted, case.lower, case.upper), weights
    # Trade flows and some price levels are not unique, and jump if rows move at random. Welfare is
    # unique, and follows the endowments smoothly.
    at = case.parts(np.arange(case.lower.size))

    def endowed(x: jax.Array, shift: float) -> jax.Array:
        more = shift * shifts[at.pf]
        return case.F(x).at[at.pf].add(more).at[at.M].add(-jnp.sum(x[at.pf] * more, axis=2))

    welfare = np.isin(np.arange(weights.size), at.W)
    return nm.Complementarity(endowed, case.lower, case.upper), weights * welfare


def measure(name: str) -> dict[str, Any]:
    models = load("economies")
    case = MODELS[name](models)
    (problem, weights), start = _perturbed(name, case), case.starts[0]

    def analyse() -> None:
        assert problem.system(start, 0.0)._linear_solvers

    def solve(x0: Any, shift: float) -> nm.Solution:
        return nm.solve(problem, x0, shift)

    analysis = timed(lambda: jax.eval_shape(analyse))[0]
    first, compiled = timed(lambda: jax.jit(solve).lower(start, 0.0).compile())
    solution = jax.block_until_ready(compiled(start, 0.0))
    warm, peak = warm_time(lambda: compiled(start, 0.0)), peak_megabytes()

    def change(shift: float) -> jax.Array:
        options = {"solver": nm.InteriorPoint(), "tol": 1e-12}
        return jnp.vdot(weights, nm.solve(problem, solution, shift, **options).x - solution.x)

    both, step = jax.jit(jax.value_and_grad(change)), 1e-7
    difference = (both(step)[0] - both(-step)[0]) / (2 * step)
    return {
        "unknowns": start.size,
        "solver": solution.linear_solver if solution.success else "fails",
        "steps": int(solution.steps),
        "residual": models.natural(case, solution.x),
        "derivative": float(abs(both(0.0)[1] / difference - 1)),
        "analysis": analysis,
        "compilation": first - analysis,
        "warm": warm,
        "peak": peak,
    } | ({"ipopt": ipopt_runs(case, solution.x)} if name in AGAINST_IPOPT else {})


def ipopt_runs(case: Any, expected: np.ndarray) -> list[tuple[float, float]]:
    """Seconds and residuals, on the quadratic program of an affine model with free prices."""
    import casadi

    system = nm.Complementarity(lambda x, _: case.F(x), None).system(case.starts[0] * 0)
    first = system.linearize(system.initial)
    entries, offset = first.entries, np.asarray(first.value)
    matrix = scipy.sparse.csr_array((np.asarray(entries.values), entries.places))
    prices = np.isinf(case.lower)
    hessian = matrix.multiply(1.0).tocoo()
    hessian.data *= prices[hessian.row] == prices[hessian.col]
    hessian.eliminate_zeros()
    hessian, balance = (casadi.DM(scipy.sparse.csc_matrix(m)) for m in (hessian, matrix[prices]))
    x = casadi.MX.sym("x", offset.size)
    program = {"x": x, "f": casadi.bilin(hessian, x, x) / 2 + casadi.dot(offset * ~prices, x)}
    constant = dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
    bounds = {"lbx": case.lower, "ubx": case.upper, "lbg": -offset[prices], "ubg": -offset[prices]}

    def run(**settings: float) -> tuple[float, float]:
        options = {
            "print_time": 0,
            "ipopt": {"print_level": 0, "sb": "yes", **constant, **settings},
        }
        solver = casadi.nlpsol("ipopt", "ipopt", program | {"g": balance @ x}, options)
        seconds, found = timed(lambda: solver(x0=case.starts[0], **bounds))
        point = found["x"].full().ravel()
        assert solver.stats()["success"] and np.abs(point - expected).max() < 1e-2 * np.ptp(
            expected
        )
        return seconds, load("economies").natural(case, point)

    usual = closer = run(tol=1e-8)
    for tol in 1e-10, 1e-12, 1e-14:
        if closer[1] > 1e-8:
            closer = run(tol=tol, bound_relax_factor=0)
    return [usual, closer]


def step_seconds(horizon: int, linear_solver: nm.linear.LinearSolver | None) -> tuple[float, str]:
    """Of the default's steps on a swap of four players, with its states as variables."""
    scene = load("trajectories").make("swap", 4, horizon)
    game, initial = scene.game("states"), scene.sample(0)

    @jax.jit
    def solve(steps: int) -> nm.Solution:
        start = scene.start("states", initial)
        return nm.solve(game, start, initial, max_steps=steps, linear_solver=linear_solver)

    solution = jax.block_until_ready(solve(1000 if linear_solver is None else STEPS))
    steps = int(solution.steps)
    return warm_time(lambda: solve(steps), least=1) / steps, solution.linear_solver


def models() -> str:
    def apart(name: str) -> dict[str, Any]:
        command = [sys.executable, "-m", "benchmarks.sparse_models", "--one", name]
        return json.loads(subprocess.check_output(command, text=True))

    runs = {name: apart(name) for name in MODELS}
    header = [
        *("Model", "Unknowns", "Linear solver", "Steps", "Residual", "Derivative's error"),
        *("Analysis (s)", "Compilation (s)", "Warm (s)", "Peak (MB)"),
    ]
    peers = []
    for name in AGAINST_IPOPT:
        usual, closer = runs[name].pop("ipopt")
        peers.append(
            [name, *(v for s, r in (usual, closer) for v in (s, r, s / runs[name]["warm"]))]
        )
    peer_header = ["Model", "IPOPT (s)", "Residual", "Ratio", "Closer (s)", "Residual", "Ratio"]
    short, long = runs["market(50, 24)"], runs["market(50, 240)"]
    return f"""## Sparse models

`python -m benchmarks.sparse_models models` solves a trade model of J. Markusen's, MCPLIB's obstacle
problem, and a linear power market of so many nodes and hours. Each runs under `jit` in a new
process, whose peak memory includes Python, JAX and the compiler. The residual is in the model's own
units, and the derivative is compared with a central difference; for the trade model it is that of
welfare in the endowments, since its flows are not unique. Analysis is the detection of the pattern,
the colouring and the orderings. Ten times the hours take
{long["warm"] / short["warm"]:.3g} times the time and {long["peak"] / short["peak"]:.2g} times the
memory.

{table(header, ([name, *run.values()] for name, run in runs.items()))}

IPOPT, with MUMPS, gets the two quadratic programs with constant sparse derivatives. Its own
tolerance of 1e-8 can leave a larger residual, so it is also run closer: with tolerances down to
1e-14, until its residual is 1e-8 too. A ratio is its time over that of a warm solve.

{table(peer_header, peers)}
"""


def horizons() -> str:
    runs = {horizon: step_seconds(horizon, None) for horizon in HORIZONS}
    dense = step_seconds(100, nm.linear.Dense())[0]
    rows = [[horizon, 46 * horizon, name, 1e3 * time] for horizon, (time, name) in runs.items()]
    return f"""### A trajectory game as it grows

`python -m benchmarks.sparse_models horizons` states a swap of four vehicles as a plain `Game`, with
the states as variables. At 100 time steps, a step with `Dense` takes {dense / runs[100][0]:.3g}
times as long.

{table(["Time steps", "Unknowns", "Linear solver", "One step (ms)"], rows)}
"""


def main() -> None:
    parts = {part.__name__: part for part in (models, horizons)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(parts)}")
    parser.add_argument("--one", choices=MODELS, help="print one row, as JSON")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one:
        print(json.dumps(measure(options.one)))
        return
    for name in options.names or parts:
        publish(f"sparse {name}", parts[name]())


if __name__ == "__main__":
    main()
