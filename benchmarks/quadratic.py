"""Linear-quadratic problems beside the solvers that are made for them."""

import functools
import statistics
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks.endurance import Layer
from benchmarks.harness import headline, in_turns, run_parts, stopwatch, table, timed

PROGRAMS, VARIABLES = 256, 20
GAMES, GAME_SIZES = 32, (10, 20, 50, 100)
Loss = Callable[[Layer, jax.Array], jax.Array]


def _by_nmjax(layer: Layer, linear: jax.Array) -> jax.Array:
    return layer.loss(linear)[0]


def _by_qpax(layer: Layer, linear: jax.Array) -> jax.Array:
    import qpax

    hessian, equal, below = layer
    zeros, ones = jnp.zeros(len(equal), linear.dtype), jnp.ones(len(below), linear.dtype)
    x = qpax.solve_qp_primal(hessian, linear, equal, zeros, below, ones, solver_tol=1e-4)
    return jnp.sum(x**2)


def _by_moreau(like: Layer) -> Loss:
    import moreau.jax

    n, (p, m) = VARIABLES, map(len, like[1:])
    dense = [(n * np.arange(rows + 1), np.tile(np.arange(n), rows)) for rows in (n, p + m)]
    cones = moreau.Cones(num_zero_cones=p, num_nonneg_cones=m)
    solver = moreau.jax.Solver(n, p + m, *dense[0], *dense[1], cones)

    def loss(layer: Layer, linear: jax.Array) -> jax.Array:
        rows, limits = jnp.vstack(layer[1:]).ravel(), np.repeat([0.0, 1.0], [p, m])
        return jnp.sum(solver.solve(jnp.ravel(layer.hessian), rows, linear, limits).x ** 2)

    return loss


def _compare(peer: str, dtype: Any, shared: bool) -> list[Any]:
    members = [Layer.random(VARIABLES, dtype, 0 if shared else seed) for seed in range(PROGRAMS)]
    linear = np.random.default_rng(1).normal(size=(PROGRAMS, VARIABLES)).astype(dtype)
    exact = np.array([one.exact_gradient(row)[1] for one, row in zip(members, linear, strict=True)])
    layers = members[0] if shared else Layer(*map(np.stack, zip(*members, strict=True)))
    inputs, clocks, errors = jax.device_put((layers, linear)), [], []
    for loss in _by_nmjax, _by_qpax if peer == "qpax" else _by_moreau(members[0]):
        both = jax.jit(jax.vmap(jax.value_and_grad(loss, 1), (None if shared else 0, 0)))
        misses = np.abs(both(*inputs)[1] - exact).max(axis=1) / np.abs(exact).max(axis=1)
        errors.append(float(np.median(misses)))
        clocks.append(stopwatch(both, *inputs))
    ours, theirs = (1e6 * time / PROGRAMS for time in in_turns(*clocks, budget=3))
    matrices = "Shared" if shared else "Each its own"
    return [peer, np.dtype(dtype).name, matrices, *errors, ours, theirs, theirs / ours]


def layers() -> str:
    rows = []
    for peer, dtype in ("Moreau", np.float64), ("qpax", np.float32):
        jax.config.update("jax_enable_x64", dtype is np.float64)  # Moreau's callback needs it.
        rows += [_compare(peer, dtype, shared) for shared in (True, False)]
        print(*rows[-2:], sep="\n", file=sys.stderr)
        label = "[Values and gradients of quadratic programs, at worst](#quadratic-programs)"
        headline(label, peer, min(row[-1] for row in rows[-2:]))
    header = ["Peer", "Type", "Matrices", "Gradient's error", "The peer's"]
    header += ["nmjax (µs each)", "The peer (µs each)", "Ratio"]
    return f"""## Quadratic programs

`python -m benchmarks.quadratic layers` takes values and gradients of {PROGRAMS} programs with
{VARIABLES} variables, 5 equalities and 30 inequalities, under `jit(vmap(...))`. The matrices are
arguments, and the gradient is in the linear term. Errors are relative, and medians, against an
active-set solution that is built on SciPy's `nnls`. qpax smooths its gradients on purpose, and has
nmjax's tolerance of 1e-4. Moreau has its defaults.

{table(header, rows)}
"""


def monotone_game(size: int, seed: int) -> tuple[np.ndarray, ...]:
    """The matrix and the linear term of the gradients of two players, and their shared rows."""
    random, half = np.random.default_rng([size, seed]), size // 2
    root, skew = random.normal(size=(2, size, size)) / size**0.5
    skew[:half, :half] = skew[half:] = 0
    matrix = root @ root.T + np.eye(size) + skew - skew.T
    return matrix, 2 * random.normal(size=size), random.normal(size=(half, size))


def solve_game(matrix: jax.Array, linear: jax.Array, rows: jax.Array) -> nm.Solution:
    """Strategies lie in [-1, 1], and the shared rows are at most 1."""
    blocks, terms = matrix.reshape(2, len(rows), 2, len(rows)), linear.reshape(2, -1)

    def player(i: int) -> nm.Player:
        def cost(x: list[jax.Array], _: None) -> jax.Array:
            return x[i] @ (blocks[i, :, i] @ x[i] / 2 + blocks[i, :, 1 - i] @ x[1 - i] + terms[i])

        return nm.Player(cost, -1.0, 1.0)

    game = nm.Game([player(0), player(1)], shared_ineq=lambda x, _: rows @ jnp.concatenate(x) - 1)
    return nm.solve(game, list(np.zeros(terms.shape)))


def games() -> str:
    import daqp

    def by_daqp(data: list[tuple[np.ndarray, ...]], upper: Any, lower: Any) -> list[np.ndarray]:
        return [daqp.solve(*game, upper, lower, is_avi=True)[0] for game in data]

    found = []
    for size in GAME_SIZES:
        data = [monotone_game(size, seed) for seed in range(GAMES)]
        limits = np.ones(size + size // 2), np.repeat([-1, -1e30], [size, size // 2])
        theirs = functools.partial(by_daqp, data, *limits)
        with jax.enable_x64():
            stacked = jax.device_put([*map(np.stack, zip(*data, strict=True))])
            ours = jax.jit(functools.partial(jax.lax.map, lambda game: solve_game(*game)))
            solution = ours(stacked)
            times = in_turns(stopwatch(ours, stacked), lambda run=theirs: timed(run)[0], budget=1)
        apart = float(np.abs(np.hstack(solution.x) - theirs()).max())
        each = [1e6 * time / GAMES for time in times]
        found.append([size, float(np.median(solution.steps)), apart, *each, each[1] / each[0]])
        print(*found[-1], file=sys.stderr)
    mean = statistics.geometric_mean(row[-1] for row in found)
    headline("[Linear-quadratic games, inside a loop](#linear-quadratic-games)", "DAQP", mean)
    header = ["Variables", "Median steps", "Largest difference", "nmjax (µs)", "DAQP (µs)", "Ratio"]
    return f"""## Linear-quadratic games

`python -m benchmarks.quadratic games` solves {GAMES} random monotone games of two players for each
size, each with its own matrices, in float64. All variables have bounds, and there are half as many
shared inequalities. nmjax runs inside `lax.map`, and DAQP is called from Python with `is_avi=True`.

{table(header, found)}
"""


if __name__ == "__main__":
    run_parts(__doc__, "quadratic ", layers, games)
