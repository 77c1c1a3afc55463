"""What a gradient adds to a solve, and what a game costs in a large batch."""

import argparse
import dataclasses
import statistics
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import nmjax as nm
from benchmarks import game_peers as peers
from benchmarks.harness import headline, in_turns, publish, stopwatch, table, warm_time
from nmjax import problems
from tests.support.kkt import flat, natural_residual, unflat

BATCH = 4096
TOLERANCE = 1e-8
SMALL_GAMES = ("A8", "A11", "A12", "A13", "A16a", "A17", "Harker", "NTF1", "NTF2")
LARGER_GAMES = ("A1", "A5", "A9a", "A10a")
SAMPLES = 8
OPTIMISTIX_STEPS = 100


class Family:
    """A standard game with a random linear term, its `args`, added to each player's cost."""

    def __init__(self, name: str) -> None:
        case = problems.get(name)
        self.like = like = case.starts[0]

        def tilt(i: int, player: nm.Player) -> nm.Player:
            def cost(x: list[Array], slopes: Array) -> Array:
                return player.objective(x, None) + jnp.sum(unflat(slopes, like)[i] * x[i])

            return dataclasses.replace(player, objective=cost)

        def marginal_costs(x: list[Array]) -> Array:
            players = enumerate(case.problem.players)
            return flat([jax.grad(player.objective)(x, None)[i] for i, player in players])

        players = [tilt(i, player) for i, player in enumerate(case.problem.players)]
        self.game = dataclasses.replace(case.problem, players=players)
        self.start = jax.jit(flat)(like)
        size = np.abs(jax.jit(marginal_costs)(like)).max() / 10
        slopes = np.random.default_rng(0).uniform(-size, size, (BATCH, self.start.size))
        self.slopes, self.samples = jax.device_put((slopes, list(slopes[:SAMPLES])))

    def solve(self, x0: Array, slopes: Array) -> tuple[Array, object]:
        solution = nm.solve(self.game, unflat(x0, self.like), slopes)
        return flat(solution.x), solution.multipliers

    def loss(self, x0: Array, slopes: Array) -> Array:
        return jnp.sum(self.solve(x0, slopes)[0] ** 2)

    def residual(self, x: Array, multipliers: object, slopes: Array) -> Array:
        return natural_residual(self.game, unflat(x, self.like), multipliers, slopes)

    def single_times(self, *fns: Callable) -> list[float]:
        """The mean, over the first few members, of the time of each `fn(x0, slopes)`, compiled."""
        compiled = [jax.jit(fn).lower(self.start, self.samples[0]).compile() for fn in fns]
        times = [
            in_turns(*(stopwatch(fn, self.start, slopes) for fn in compiled), budget=0.2, least=5)
            for slopes in self.samples
        ]
        return np.mean(times, axis=0).tolist()


def time_optimistix(family: Family) -> tuple[float, int]:
    """Seconds and games solved, with the tolerance and step limit fitted to this very batch."""
    system = peers.FischerBurmeister(family.game, family.like, family.samples[0])
    judge = jax.jit(jax.vmap(lambda z, s: system.residual(*jnp.split(z, [family.start.size]), s)))

    @partial(jax.jit, static_argnums=0)
    @partial(jax.vmap, in_axes=(None, None, None, 0))
    def solve(limit: int, x0: Array, tol: Array, slopes: Array) -> tuple[Array, Array]:
        solution = system.run(x0, tol, slopes, limit)
        return solution.value, solution.stats["num_steps"]

    def steps_of_the_solved(limit: int, tol: float) -> np.ndarray:
        z, steps = solve(limit, family.start, jnp.asarray(tol), family.slopes)
        return np.asarray(steps)[np.asarray(judge(z, family.slopes)) <= TOLERANCE]

    steps = {}
    for tol in peers.OPTIMISTIX_TOLERANCES[::2]:
        steps[tol] = steps_of_the_solved(OPTIMISTIX_STEPS, tol)
        if len(steps[tol]) >= 0.99 * BATCH:
            break
    tol = max(steps, key=lambda tol: len(steps[tol]))
    # A batch waits for its slowest member, so a few stragglers are not worth waiting for.
    limit = int(np.percentile(steps[tol], 99)) if len(steps[tol]) else OPTIMISTIX_STEPS
    solved = len(steps_of_the_solved(limit, tol))
    return warm_time(partial(solve, limit, family.start, jnp.asarray(tol), family.slopes)), solved


def measure(name: str) -> tuple[list[object], list[object] | None]:
    """The game's row in the table of gradients, and in that of batches if it is small."""
    family = Family(name)
    single, both = family.single_times(family.loss, jax.value_and_grad(family.loss, 1))
    gradient_row = [name, family.start.size, single * 1e6, both * 1e6, both / single]
    if name not in SMALL_GAMES:
        return gradient_row, None

    solve = partial(jax.jit(jax.vmap(family.solve, (None, 0))), family.start, family.slopes)
    residuals = jax.jit(jax.vmap(family.residual))(*solve(), family.slopes)
    ours, solved = warm_time(solve), int(np.sum(np.asarray(residuals) <= TOLERANCE))
    theirs, they_solved = time_optimistix(family)
    speedup = (solved / ours) / (they_solved / theirs) if they_solved else float("inf")
    each = [ours / BATCH * 1e6, solved, theirs / BATCH * 1e6, they_solved]
    return gradient_row, [name, *each, single / (ours / BATCH), speedup]


def with_means(rows: list[list[object]], columns: int) -> list[list[object]]:
    """The rows, and a last one with the geometric means of the last `columns` columns."""
    means = map(statistics.geometric_mean, zip(*(row[-columns:] for row in rows), strict=True))
    return [*rows, ["Geometric mean", *[""] * (len(rows[0]) - columns - 1), *means]] if rows else []


def report(gradients: list[list[object]], batches: list[list[object]]) -> str:
    gradient_header = ["Game", "Variables", "Value (µs)", "Value and gradient (µs)", "Ratio"]
    batch_header = [
        *("Game", "nmjax (µs a game)", "Solved", "Optimistix (µs a game)", "Solved"),
        *("Single solve over a game in the batch", "Throughput over Optimistix's"),
    ]
    return f"""## Gradients and batches

`python -m benchmarks.batches` adds a seeded random linear term to each cost of a
[standard game](problems.md), of up to a tenth of the largest marginal cost at the start. All calls
are warm, in float64 and under `jax.jit`. The value is the squared norm of the equilibrium, and the
gradient is with respect to the linear terms; times are means over {SAMPLES} draws.

{table(gradient_header, with_means(gradients, 1))}

A batch is `jax.vmap` over {BATCH:,} draws. Optimistix solves the system of the benchmark of games,
with settings fitted to the batch: the loosest of the tolerances 1e-2, 1e-4, ... that solves 99% of
it in {OPTIMISTIX_STEPS} steps (or else the one that solves most), and then the step limit that cuts
off the slowest 1% of those. nmjax has its defaults. Throughput counts the games whose independent
KKT residual is at most 1e-8. The single solve is the value above.

{table(batch_header, with_means(batches, 2))}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    games = problems.names("game")
    parser.add_argument("--only", nargs="+", choices=games, metavar="NAME", help="print only these")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [measure(name) for name in options.only or SMALL_GAMES + LARGER_GAMES]
    text = report([row for row, _ in rows], [row for _, row in rows if row])
    if options.only:
        print(text)
    else:
        publish("batches", text)
        speedup = statistics.geometric_mean(row[-1] for _, row in rows if row)
        headline("[A batch of small games](#gradients-and-batches)", "Optimistix", speedup)


if __name__ == "__main__":
    main()
