"""Dynamic games: how often they are solved, and how fast beside IPOPT."""

import itertools
import statistics
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks.harness import (
    headline,
    in_turns,
    publish_runs,
    run_parts,
    stopwatch,
    table,
    timed,
)
from nmjax.core.compiler import QUICK_COMPILE
from tests.support.testsets import dynamic_game, load

SCENES = "merge", "intersection", "swap"
SIZES = (2, 20), (3, 50), (4, 20), (4, 100), (8, 20), (8, 100)  # Players and steps.
SEEDS = 10
TIMED_SEEDS = 5
FLOAT32_JUDGE = 1e-4  # A looser one takes far constraints for active ones, and then refuses.


class Setup(NamedTuple):
    scene: Any
    game: nm.DynamicGame
    start: np.ndarray

    @classmethod
    def of(cls, name: str, players: int, steps: int, rivalry: bool = False) -> "Setup":
        scene = load("trajectories").make(name, players, steps, rivalry)
        return cls(scene, dynamic_game(scene), np.zeros((players, steps, 2)))

    def solve(self, initial: Any) -> nm.Solution:
        return nm.solve(self.game, self.start.astype(initial.dtype), initial)


def ends(setup: Setup, dtype: Any) -> list[tuple[str, int]]:
    solve, found = jax.jit(setup.solve, compiler_options=QUICK_COMPILE), []
    tol = {} if dtype == np.float64 else {"tol": FLOAT32_JUDGE}
    for initial in map(setup.scene.sample, range(SEEDS)):
        with jax.enable_x64(dtype == np.float64):
            solution = jax.device_get(solve(initial.astype(dtype)))
        if not solution.success:
            end = nm.Status(int(solution.status)).name
        else:
            good = setup.scene.is_local_equilibrium(solution.x.astype(float), initial, **tol)
            end = "solved" if good else "refused by the judge"
        found.append((end, int(solution.steps)))
    jax.clear_caches()
    return found


def reliability() -> str:
    rows = []
    for dtype, (players, steps) in itertools.product((np.float64, np.float32), SIZES):
        if dtype == np.float32 and players > 4:
            continue
        runs = []
        for name, rivalry in itertools.product(SCENES, (False, True)):
            runs += (new := ends(Setup.of(name, players, steps, rivalry), dtype))
            print(dtype.__name__, players, steps, name, rivalry, new, flush=True)
        counts = Counter(end for end, _ in runs)
        solved = f"{counts.pop('solved', 0)} of {len(runs)}"
        others = ", ".join(f"{count} {end}" for end, count in counts.items()) or "none"
        median = int(statistics.median(taken for _, taken in runs))
        rows.append([dtype.__name__, players, steps, solved, others, median])
    header = ["Type", "Agents", "Horizon", "Local equilibria", "Other ends", "Median steps"]
    return f"""## Dynamic games

`python -m benchmarks.dynamic_games reliability` states the scoreboard's trajectory games as
a `DynamicGame`: the three scenes, with and without rivalry, from {SEEDS} seeded starts each. The
judge's tolerance is 1e-5, and {FLOAT32_JUDGE:g} for float32. It fits multipliers to every
constraint within 100 times that of its bound, and so may refuse a true equilibrium.

{table(header, rows)}
"""


def race(setup: Setup) -> list[float]:
    """Seconds of nmjax and of IPOPT, of one step, and to compile; then the steps."""
    initials, peer = [*map(setup.scene.sample, range(TIMED_SEEDS))], setup.scene.ipopt()
    first, solve = timed(lambda: jax.jit(setup.solve).lower(initials[0]).compile())
    runs = []
    for initial in initials:
        solution, (success, _, _) = solve(initial), peer(initial)
        if success and solution.success:
            clocks = stopwatch(solve, initial), lambda initial=initial: peer(initial)[1]
            ours, theirs = in_turns(*clocks)
            runs.append([ours, theirs, ours / int(solution.steps), first, int(solution.steps)])
    return [statistics.geometric_mean(column) for column in zip(*runs, strict=True)]


def in_a_loop(setup: Setup) -> list[float]:
    """The median steps of a shifted warm start, and a gradient's time over a solve's."""

    def move(last: nm.Solution, _: None) -> tuple[nm.Solution, jax.Array]:
        now = jnp.stack([path[1] for path in last.states])
        return (solution := nm.solve(setup.game, setup.game.shift(last), now)), solution.steps

    def effort(initial: jax.Array) -> jax.Array:
        return jnp.sum(setup.solve(initial).x ** 2)

    drive = jax.jit(lambda first: jax.lax.scan(move, first, length=15)[1])
    solve, both = jax.jit(setup.solve), jax.jit(jax.value_and_grad(effort))
    steps, ratios = [], []
    for initial in map(setup.scene.sample, range(TIMED_SEEDS)):
        steps += drive(solve(initial)).tolist()
        assert np.all(np.isfinite(both(initial)[1]))
        times = in_turns(stopwatch(both, initial), stopwatch(solve, initial))
        ratios.append(times[0] / times[1])
    return [statistics.median(steps), statistics.geometric_mean(ratios)]


def speed() -> str:
    runs = {}
    for name, (players, steps) in [*itertools.product(SCENES, SIZES), ("swap", (4, 200))]:
        runs[name, players, steps] = race(Setup.of(name, players, steps))
        print(name, players, steps, runs[name, players, steps], flush=True)
        jax.clear_caches()
    growth = runs.pop(("swap", 4, 200))[2] / runs["swap", 4, 20][2]
    ratio = statistics.geometric_mean(run[1] / run[0] for run in runs.values())
    header = [
        "Scene",
        "Agents",
        "Horizon",
        "Steps",
        "nmjax (ms)",
        "IPOPT (ms)",
        "Ratio",
        "Compile (s)",
    ]
    rows = [[*key, r[4], 1e3 * r[0], 1e3 * r[1], r[1] / r[0], r[3]] for key, r in runs.items()]
    loops = [[name, *in_a_loop(Setup.of(name, 3, 20))] for name in SCENES]
    headline("[Dynamic games, from a cold start](#speed-of-dynamic-games)", "IPOPT", ratio)
    publish_runs("dynamic games", f"## Dynamic games\n\n{table(header, rows)}")
    ratios, compiling = ([row[column] for row in rows] for column in (-2, -1))
    return f"""### Speed of dynamic games

`python -m benchmarks.dynamic_games speed` times cold starts under `jit`, without rivalry, so that
IPOPT can minimise the summed cost with exact sparse derivatives. The two take turns on
{TIMED_SEEDS} starts of each [scene and size](runs.md#dynamic-games), where the ratios are
{min(ratios):.2g} to {max(ratios):.2g}, and compiling takes {min(compiling):.0f} to
{max(compiling):.0f} s. On the swap of four, ten times the horizon makes a step {growth:.3g} times
as dear.

With three agents and 20 steps, over 15 moves in receding horizon:

{table(["Scene", "Median steps from a shifted start", "Value and gradient over value"], loops)}
"""


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, "dynamic ", reliability, speed)


if __name__ == "__main__":
    main()
