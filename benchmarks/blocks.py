"""Block decomposition: the cost of a step and of compiling as problems grow, and an SVM."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

import nmjax as nm
from benchmarks.harness import publish, table, timed, warm_time

WIDTH, SWEEPS = 4, 4


def link(pair: Array, target: Array, _: None) -> Array:
    return jnp.sum((pair[0] - target) ** 2 + jnp.log(jnp.cosh(3 * (pair[0] - pair[1]))) / 2)


def ring(x: Array | list[Array], targets: Array) -> Array:
    rows = jnp.stack(x) if isinstance(x, list) else x
    pairs = jnp.stack([rows, jnp.roll(rows, 1, axis=0)], axis=1)
    return jax.vmap(link, (0, 0, None))(pairs, targets, None).sum()


def ring_times(form: str, solver: object, count: int) -> tuple[float, float]:
    """Seconds to compile, and microseconds for each visit to a block."""
    targets = np.random.default_rng(0).normal(size=(count, WIDTH))
    index = np.arange(targets.size).reshape(targets.shape)
    problem, x0, args = nm.BlockMinimization(ring, nm.Simplex()), np.ones(targets.shape), targets
    if form == "`Terms`":
        terms = nm.Terms(link, np.stack([index, np.roll(index, 1, axis=0)], axis=1), targets)
        problem, args = nm.BlockMinimization(terms, nm.Simplex()), None
    elif form == "function of a list":
        problem, x0 = nm.BlockMinimization(ring, [nm.Simplex() for _ in x0]), list(x0)
    solve = partial(nm.solve, problem, x0, args, solver=solver, max_steps=SWEEPS)
    first, solution = timed(solve)
    assert solution.steps == SWEEPS
    warm = warm_time(solve)
    return first - warm, 1e6 * warm / (SWEEPS * count)


def growth(small: int) -> Iterator[list[object]]:
    for form, solver, count in [
        ("`Terms`", nm.BlockGradient(), 10 * small),
        ("`Terms`", nm.FrankWolfe(), 10 * small),
        ("`Terms`", nm.GaussSouthwell(), 10 * small),
        ("function of rows", nm.BlockGradient(), small),
        ("function of a list", nm.BlockGradient(), small),
    ]:
        (build, visit), (more_build, more_visit) = (
            ring_times(form, solver, blocks) for blocks in (count, 10 * count)
        )
        yield [
            form,
            f"`{type(solver).__name__}`",
            f"{count:,} → {10 * count:,}",
            f"{visit:.1f} → {more_visit:.1f}",
            more_visit / visit,
            f"{build:.1f} → {more_build:.1f}",
            more_build / build,
        ]


def dual(x: list[Array], gram: Array) -> Array:
    return x[0] @ gram @ x[0] / 2 - x[0].sum()


def svm(samples: int) -> Iterator[list[object]]:
    features, classes = (part[:samples] for part in load_breast_cancer(return_X_y=True))
    kernel = rbf_kernel((features - features.mean(axis=0)) / features.std(axis=0))
    labels = 2.0 * classes - 1
    gram = jnp.asarray(kernel * np.outer(labels, labels))
    for penalty in 1.0, 100.0:
        peer = SVC(C=penalty, kernel="precomputed", tol=1e-8)
        peer_time = warm_time(partial(peer.fit, kernel, labels))
        alpha = np.zeros(len(labels))
        alpha[peer.support_] = np.abs(peer.dual_coef_[0])
        yield [f"{penalty:g}", "`SVC`", "yes", "", "", 1e3 * peer_time, 1.0]
        problem = nm.BlockMinimization(dual, [nm.BoxHyperplane(labels, 0.0, 0.0, penalty)])
        for name, solver in {
            "`BlockGradient`": nm.BlockGradient(),
            "`BlockGradient`, monotone": nm.BlockGradient(rule=nm.rules.Monotone()),
            "`GaussSouthwell`": nm.GaussSouthwell(),
            "`FrankWolfe`": nm.FrankWolfe(),
        }.items():
            solve = partial(nm.solve, problem, [np.zeros(len(labels))], gram, solver=solver)
            solution = solve()
            seconds = warm_time(solve, least=1)
            yield [
                f"{penalty:g}",
                name,
                "yes" if solution.success else "no: step limit",
                f"{float(dual(solution.x, gram) - dual([alpha], gram)):.0e}",
                f"{int(solution.stats.derivatives):,}",
                1e3 * seconds,
                seconds / peer_time,
            ]


def main(small: bool = False) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", nm.SolveWarning)
    ring_times("function of rows", nm.BlockGradient(), 7)  # The first call also starts JAX.
    scaling = table(
        ["Objective", "Solver", "Blocks", "µs per visit", "Ratio", "Compile, s", "Ratio"],
        growth(2 if small else 100),
    )
    comparison = table(
        ["C", "Solver", "Solved", "Objective less SVC's", "Derivatives", "ms", "Time / SVC's"],
        svm(60 if small else 569),
    )
    section = f"""
## Block decomposition

`python -m benchmarks.blocks`, in float64. A ring of blocks, each a simplex of {WIDTH} variables
tied to its neighbours, is made ten times larger. A visit to a block is one step, or up to two for
`GaussSouthwell`. Its time is that of a warm solve of {SWEEPS} sweeps, residuals included, over the
number of visits. Compile time is the first call less a warm one.

{scaling}

The dual of a support vector machine with a Gaussian kernel, on scikit-learn's breast cancer data
(569 samples), as one block, to a tolerance of 1e-8. All get the kernel matrix, and times are warm.
`SVC` updates its gradient from two rows of that matrix. nmjax sees only a function, so each of its
derivatives (a gradient, or a product with the Hessian) reads the whole matrix.

{comparison}
"""
    print(section) if small else publish("blocks", section)


if __name__ == "__main__":
    main(small="--small" in sys.argv)
