"""What a training loop pays: for mixed batches, and for compilation."""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks.batches import Family
from benchmarks.dynamic_games import Setup
from benchmarks.endurance import Layer
from benchmarks.first_call import duopoly
from benchmarks.harness import (
    RELEASE,
    checkout,
    headline,
    in_turns,
    run_parts,
    stopwatch,
    table,
)

ROOT = Path(__file__).resolve().parents[1]


def _families() -> Iterator[tuple[str, Callable[[Any], nm.Solution], np.ndarray]]:
    """One member in 16 of each is hard, or has no solution."""
    random = np.random.default_rng(0)

    def spoilt(usual: np.ndarray, odd: Any) -> np.ndarray:
        return np.where((np.arange(len(usual)) % 16 == 5), np.transpose(odd), usual.T).T

    caps = spoilt(random.uniform(1, 8, 1024), -1.0)
    yield "A duopoly; infeasible caps", duopoly()[0], caps

    family = Family("A5")
    slopes = np.asarray(family.slopes[:1024])
    solve = functools.partial(nm.solve, family.game, family.like)
    yield "Game A5; terms 1,000 times as large", solve, spoilt(slopes, 1000 * slopes)

    linear = random.normal(size=(256, 20))
    solve = Layer.random(20, np.float64).solve
    yield "Quadratic programs; NaN terms", solve, spoilt(linear, np.nan)

    valley = nm.Minimization(lambda x, a: 100 * (x[1] - x[0] ** 2) ** 2 + a * (1 - x[0]) ** 2)
    weights = spoilt(random.uniform(0.5, 2, 1024), -1.0)
    yield "Rosenbrock's; unbounded", lambda a: nm.solve(valley, np.array([-1.2, 1]), a), weights

    merge = Setup.of("merge", 3, 20)
    starts = np.stack([*map(merge.scene.sample, range(32))])
    yield "A merge of three; cars that overlap", merge.solve, spoilt(starts, starts[:, [0, 0, 2]])


def mixed() -> str:
    rows = []
    with jax.enable_x64():
        for name, solve, members in _families():
            forms = jax.jit(jax.vmap(solve)), jax.jit(functools.partial(jax.lax.map, solve))
            solved = [int(jnp.sum(form(members).success)) for form in forms]
            ours, mapped = in_turns(*(stopwatch(form, members) for form in forms), budget=5)
            each = 1e6 * ours / len(members)
            rows.append([name, len(members), *solved, each, mapped / ours])
            print(*rows[-1], file=sys.stderr, flush=True)
            jax.clear_caches()
    least = min(row[-1] for row in rows)
    headline("[`vmap` with failing members, at worst](#mixed-batches)", "`lax.map`", least)
    header = ["Family; its odd members", "Members", "Solved", "By `lax.map`", "Each (µs)", "Ratio"]
    return f"""## Mixed batches

`python -m benchmarks.training mixed` solves batches in which one member in 16 is hard or has no
solution, in float64. The ratio is the time of `lax.map` over that of `vmap`.

{table(header, rows)}
"""


def compiling() -> str:
    def first_call(source: Path, *what: str) -> float:
        command = [sys.executable, "-m", "benchmarks.first_call", *what]
        settings = os.environ | {"PYTHONPATH": str(source / "src")}
        return float(subprocess.check_output(command, cwd=ROOT, env=settings))

    rows, games = [], ("duopoly", "A5", "A16a", "merge")
    cases = [*itertools.product(games, ["training", "plain"]), ("dynamic merge", "jit")]
    with tempfile.TemporaryDirectory() as folder:
        release = checkout(RELEASE, Path(folder))
        for case in cases:
            old = first_call(release, *case)
            new, cached = (first_call(ROOT, *case, f"{folder}/cache") for _ in range(2))
            rows.append([*case, old, new, new / old, cached])
            print(*rows[-1], file=sys.stderr, flush=True)
    label = "[First call of `jit(vmap(grad(solve)))`, at worst](#compilation)"
    headline(label, "The last release", 1 / max(row[4] for row in rows if row[1] == "training"))
    header = ["Game", "Call", "Last release (s)", "Now (s)", "Ratio", "From the cache (s)"]
    return f"""## Compilation

`python -m benchmarks.training compiling` times first calls on JAX {jax.__version__}, each in a new
process. A training call is `jit(vmap(grad(solve)))`. The duopoly and A5 have constant Hessians, and
A16a has not. The merge is a plain `Game` of two cars over 10 steps, and the dynamic merge a
`DynamicGame` of three over 20. The last column has JAX's [cache](batches.md#compile-time).

{table(header, rows)}
"""


def main() -> None:
    run_parts(__doc__, "training ", mixed, compiling)


if __name__ == "__main__":
    main()
