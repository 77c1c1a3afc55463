"""How often the default solves nonconvex games, published economies and bimatrix games."""

import functools
import itertools
import statistics
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import nmjax as nm
from benchmarks.harness import run_parts, table
from nmjax.core.compiled import QUICK_COMPILE
from tests.support.games import BIMATRIX, bimatrix_regret
from tests.support.testsets import economy, load, own_units

SEEDS = 10
FACTORS = 10.0 ** np.arange(-3, 10)
SOLVED = 1e-6
BIMATRIX_SHAPES = (2, 2), (3, 5), (8, 8), (15, 10), (20, 20)
BIMATRIX_GAMES = 50

# Nothing is timed here, so it is compiled as a plain call is.
plain_jit = functools.partial(jax.jit, compiler_options=QUICK_COMPILE)


def trajectory_runs(name: str, form: str, players: int, rivalry: bool) -> Iterator[tuple[str, int]]:
    """How each seeded start ends, and its steps."""
    trajectories = load("trajectories")
    scene = trajectories.make(name, players, 20, rivalry)
    game = scene.game(form)
    solve = plain_jit(lambda start, initial: nm.solve(game, start, initial))
    for seed in range(SEEDS):
        initial = scene.sample(seed)
        solution = solve(scene.start(form, initial), initial)
        if solution.saddle:
            end = "flagged saddle"
        elif not solution.success:
            end = nm.Status(int(solution.status)).name
        elif scene.is_local_equilibrium(trajectories.controls_of(solution), initial):
            end = "solved"
        else:
            end = "false success"
        yield end, int(solution.steps)
    jax.clear_caches()


def trajectories() -> str:
    rows = []
    for name, form in itertools.product(("merge", "intersection", "swap"), ("states", "rollout")):
        runs = []
        for players, rivalry in itertools.product((2, 3, 4), (False, True)):
            runs += (new := list(trajectory_runs(name, form, players, rivalry)))
            print(name, form, players, rivalry, new, flush=True)
        ends = Counter(end for end, _ in runs)
        solved, steps = f"{ends.pop('solved', 0)} of {len(runs)}", [steps for _, steps in runs]
        others = ", ".join(f"{count} {end}" for end, count in ends.items()) or "none"
        rows.append([name, form, solved, others, int(statistics.median(steps)), max(steps)])
    header = ["Scene", "Form", "Local equilibria", "Other ends", "Median steps", "Most steps"]
    return f"""## Trajectory games

`python -m benchmarks.real_models trajectories` solves games of 2, 3 and 4 unicycles that must keep
apart over 20 steps, with and without a rivalry that leaves them no potential, from {SEEDS} seeded
starts each. They are stated as a plain `Game`, over states and controls or over the controls
alone. A separate judge tests each player's first- and second-order conditions.

{table(header, rows)}
"""


def economy_solver(case: Any) -> Callable[..., nm.Solution]:
    return plain_jit(lambda *inputs: nm.solve(*economy(case, *inputs)))


def economies() -> str:
    models = load("economies")
    kinds = "Published starts", "Quantities times 1e-3 to 1e9", "Rough starts"
    ends: dict[str, list[tuple[str, bool, bool]]] = {kind: [] for kind in kinds}
    for name, case in models.CASES.items():
        if name == "bigmcp":
            continue
        solve, own = economy_solver(case), own_units(case)
        factors = FACTORS if name in models.QUANTITIES else []
        runs = [
            [(start, own) for start in case.starts],
            [(case.starts[0], models.units(case, factor)) for factor in factors],
            [(start, own) for start in models.perturbed(case)],
        ]
        for kind, starts in zip(kinds, runs, strict=True):
            steps = []
            for start, (rows, columns) in starts:
                solution = solve(start, rows, columns)
                good = models.natural(case, columns * np.asarray(solution.x)) <= SOLVED
                ends[kind].append((name, bool(solution.success), good))
                steps.append(
                    f"{solution.steps}{'' if solution.success else 'F'}{'' if good else '!'}"
                )
            print(name, kind, *steps, flush=True)
        jax.clear_caches()

    def row(kind: str) -> list[object]:
        failed = Counter(name for name, success, good in ends[kind] if not (success and good))
        false = sum(success and not good for _, success, good in ends[kind])
        listed = ", ".join(f"{name} ({count})" for name, count in failed.items()) or "none"
        return [kind, f"{len(ends[kind]) - failed.total()} of {len(ends[kind])}", false, listed]

    market = models.market(14, 24)
    solution = economy_solver(market)(market.starts[0], *own_units(market))
    assert solution.success and models.natural(market, solution.x) <= SOLVED
    return f"""## Published economies

`python -m benchmarks.real_models economies` solves {len(models.CASES) - 1} complementarity models
of up to 800 unknowns, from MCPLIB, the GAMS model library, J. Markusen's trade models and the
Siconos test data. Solved means a natural residual of at most 1e-6 in the model's own units. A rough
start is the published one with each entry multiplied by a log-normal factor. A linear market of
{market.lower.size:,} unknowns takes {solution.steps} steps.

{table(["Runs", "Solved", "False successes", "Failures"], map(row, kinds))}
"""


def bimatrix() -> str:
    solve, rows = plain_jit(lambda start, costs: nm.solve(BIMATRIX, start, costs)), []
    for shape in BIMATRIX_SHAPES:
        random, solved, steps = np.random.default_rng(shape), 0, []
        for game in range(BIMATRIX_GAMES):
            # Every other game has small integers, whose ties make it degenerate.
            costs = random.integers(5, size=(2, *shape)) if game % 2 else random.random((2, *shape))
            solution = solve([np.full(size, 1 / size) for size in shape], costs.astype(float))
            solved += bool(solution.success) and bimatrix_regret(solution.x, costs) <= SOLVED
            steps.append(int(solution.steps))
        label = f"{shape[0]} by {shape[1]}"
        rows.append([label, f"{solved} of {len(steps)}", int(statistics.median(steps)), max(steps)])
    return f"""## Bimatrix games

`python -m benchmarks.real_models bimatrix` states random games as a `Game` of two players on
simplices. Half have uniform costs, and half integer costs below 5. Solved means that no pure
strategy gains more than 1e-6.

{table(["Strategies", "Solved", "Median steps", "Most steps"], rows)}
"""


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, "", trajectories, economies, bimatrix)


if __name__ == "__main__":
    main()
