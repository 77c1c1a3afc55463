"""The CUTEst problems of the minimisation benchmarks, their stopping test, and a cache."""

import argparse
import importlib
import importlib.util
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import nmjax as nm
from nmjax.core.files import atomic_path

TOLERANCE = 1e-5
MAX_STEPS = 2000
_MOST_VARIABLES = 5000
_MOST_OPERATIONS = 300
_MOST_FLOPS = 50_000

SELECTION = (
    "The problems are the unconstrained and bounded ones of CUTEst in sif2jax with at most "
    f"{_MOST_VARIABLES:,} variables: in alphabetical order every other one (the rest served to "
    f"tune the defaults), less those whose objective has more than {_MOST_OPERATIONS} operations "
    f"or {_MOST_FLOPS:,} flops. A run is solved if, within {MAX_STEPS:,} steps, the projected "
    f"gradient at its last point is at most {TOLERANCE:g} in the maximum norm, in float64."
)


class Problem(NamedTuple):
    name: str
    fn: Callable[[jax.Array], jax.Array]
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None

    def solve(self, start: jax.Array, solver: Any = None) -> nm.Solution:
        box = None if self.bounds is None else nm.Box(*self.bounds)
        problem = nm.Minimization(lambda x, _: self.fn(x), box)
        return nm.solve(problem, start, solver=solver, tol=TOLERANCE, max_steps=MAX_STEPS)

    def passes(self, x: np.ndarray, gradient: np.ndarray) -> bool:
        """The common test, computed apart from every solver."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        projected = np.clip(gradient, x - upper, x - lower)
        inside = np.all((lower <= x) & (x <= upper) & np.isfinite(x))
        return bool(inside and np.max(np.abs(projected)) <= TOLERANCE)


def problems() -> Iterator[Problem]:
    jax.config.update("jax_enable_x64", True)
    for kind in "unconstrained", "bounded":
        by_name = {source.name: source for source in _collection(kind)}
        sources = [by_name[name] for name in sorted(by_name)]
        small = [s for s in sources if jax.eval_shape(lambda s=s: s.y0).size <= _MOST_VARIABLES]
        for source in small[::2]:
            problem = _convert(source)
            traced = jax.jit(problem.fn).trace(problem.start)
            short = len(traced.jaxpr.eqns) <= _MOST_OPERATIONS
            if short and traced.lower().cost_analysis()["flops"] <= _MOST_FLOPS:
                yield problem


def _collection(kind: str) -> Any:
    # The packages' own `__init__` spends two minutes on the constrained problems, so it is skipped.
    for package in "sif2jax", "sif2jax.cutest":
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            if spec is None:
                raise SystemExit('This benchmark needs sif2jax: pip install ".[bench]"')
            sys.modules[package] = importlib.util.module_from_spec(spec)
    module = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    return getattr(module, f"{kind}_minimisation_problems")


def _convert(source: Any) -> Problem:
    args, start, bounds = source.args, np.array(source.y0, float), getattr(source, "bounds", None)
    if bounds is not None:
        bounds = np.array(bounds[0], float), np.array(bounds[1], float)
    return Problem(source.name, lambda x: source.objective(x, args), start, bounds)


class Cache:
    """Results on disk, so that a long run can be resumed. Without a folder nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._scratch = None if folder else tempfile.TemporaryDirectory()
        self.folder = Path(self._scratch.name) if self._scratch else folder
        self.folder.mkdir(parents=True, exist_ok=True)

    def get(self, key: str, compute: Callable[..., Any], *args: Any) -> Any:
        path = self.folder / f"{key}.pickle"
        if not path.exists():
            print(key, file=sys.stderr, flush=True)
            with atomic_path(path) as scratch:
                scratch.write_bytes(pickle.dumps(compute(*args)))
        return pickle.loads(path.read_bytes())


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--cache", type=Path, help="a folder of your own to resume from; empty it after any change"
    )
    return parser
