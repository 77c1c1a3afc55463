"""Long runs: many calls of batched gradients finish, and dropped games leave nothing behind."""

import argparse
import gc
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

import nmjax as nm
from benchmarks.harness import table

LAYERS = ["13x64", "13x4096", "20x1024", "60x64", "60x4096"]


class Layer(NamedTuple):
    """A quadratic program, whose linear term is its input."""

    hessian: np.ndarray
    equal: np.ndarray  # These rows are 0,
    below: np.ndarray  # and these at most 1.

    @classmethod
    def random(cls, size: int, dtype: Any, seed: int = 0) -> "Layer":
        """With 6 inequalities and an equality for every 4 variables."""
        random, rows = np.random.default_rng(seed), 3 * size // 2
        root = random.normal(size=(size, size))
        hessian = (root @ root.T / size + np.eye(size)).astype(dtype)
        return cls(
            hessian, *(random.normal(size=(n, size)).astype(dtype) for n in (rows // 6, rows))
        )

    def solve(self, linear: jax.Array) -> nm.Solution:
        player = nm.Player(
            lambda x, q: x[0] @ self.hessian @ x[0] / 2 + q @ x[0],
            eq=lambda x, q: self.equal @ x[0],
            ineq=lambda x, q: self.below @ x[0] - 1,
        )
        return nm.solve(nm.Game([player]), [jnp.zeros_like(self.hessian[0])], linear)

    def loss(self, linear: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = self.solve(linear)
        return jnp.sum(solution.x[0] ** 2), solution.success

    def exact_gradient(self, linear: np.ndarray) -> tuple[float, np.ndarray]:
        """After the loss, both from non-negative least squares on the dual."""
        hessian, equal, below, linear = (np.asarray(array, float) for array in (*self, linear))
        free = null_space(equal)
        basis = free @ np.linalg.inv(np.linalg.cholesky(free.T @ hessian @ free)).T
        rows, centre = below @ basis, -basis.T @ linear
        goal = np.eye(len(centre) + 1)[-1]
        weights = nnls(np.vstack([-rows.T, rows @ centre - 1]), goal)[0]
        active = rows[weights > 0]
        x = basis @ (centre - np.linalg.lstsq(active, active @ centre - 1)[0])
        along = basis @ null_space(active)
        return x @ x, -2 * along @ (along.T @ x)


def layer_gradients(size: int, dtype: Any) -> Any:
    return jax.jit(jax.vmap(jax.grad(Layer.random(size, dtype).loss, has_aux=True)))


def call_often(size: int, count: int, calls: int, dtype: Any = np.float32) -> list[Any]:
    batch = np.random.default_rng(1).normal(size=(count, size)).astype(dtype)
    gradients = layer_gradients(size, dtype).lower(batch).compile()
    began = time.perf_counter()
    for _ in range(calls):
        found, success = jax.device_get(gradients(batch))
    good = np.sum(success & np.isfinite(found).all(axis=1))
    return [size, count, calls, time.perf_counter() - began, good]


def play(price: float) -> None:
    costs = [lambda x, _, i=i: x[i] * (x[0] + x[1] - price) for i in range(2)]
    solution = nm.solve(nm.Game([nm.Player(cost, lower=0.0) for cost in costs]), [0.0, 0.0])
    np.testing.assert_allclose(solution.x, price / 3, rtol=1e-3)


def footprint() -> list[int]:
    """Resident megabytes, memory maps and live programs. It needs Linux."""
    gc.collect()
    status = Path("/proc/self/status").read_text()
    megabytes = int(status.split("VmRSS:")[1].split()[0]) // 1024
    maps = len(Path("/proc/self/maps").read_text().splitlines())
    return [megabytes, maps, len(jax.devices()[0].client.live_executables())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", nargs="*", default=LAYERS, help="as VARIABLESxBATCH")
    parser.add_argument("--calls", type=int, default=200)
    parser.add_argument("--games", type=int, default=1000)
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    dtype = np.float64 if options.float64 else np.float32
    layers, footprints = [], []
    for layer in options.layers:
        size, count = map(int, layer.split("x"))
        layers.append(call_often(size, count, options.calls, dtype))
        print(*layers[-1], file=sys.stderr, flush=True)
    for game in range(1, options.games + 1):
        play(2.0 + game)
        if game % max(options.games // 10, 1) == 0:
            footprints.append([game, *footprint()])
            print(*footprints[-1], file=sys.stderr, flush=True)
    print(table(["variables", "batch", "calls", "seconds", "solved"], layers), end="\n\n")
    print(table(["games", "resident MB", "memory maps", "live programs"], footprints))


if __name__ == "__main__":
    main()
