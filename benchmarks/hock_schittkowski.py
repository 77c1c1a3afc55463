"""The constrained problems of Hock and Schittkowski, as sif2jax states them."""

import importlib
import importlib.util
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from nmjax.core.trees import ravel

_PACKAGES = "sif2jax.cutest._constrained_minimisation", "sif2jax.cutest._quadratic_problems"


class Problem(NamedTuple):
    name: str
    functions: Callable[[jax.Array], tuple[jax.Array, ...]]  # The cost, `<= 0` and `= 0`.
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def problems() -> Iterator[Problem]:
    jax.config.update("jax_enable_x64", True)
    sources = {}
    for package in _PACKAGES:
        listing = Path(_bare(package).__file__).read_text()
        for module, name in re.findall(r"^from \.(hs\w+) import (\w+)", listing, re.MULTILINE):
            sources[name] = getattr(importlib.import_module(f"{package}.{module}"), name)()
    for name in sorted(sources, key=lambda name: (int(re.findall(r"\d+", name)[0]), name)):
        yield _convert(sources[name])


def _bare(package: str) -> Any:
    """A package whose `__init__` has not run: that would spend minutes on the larger problems."""
    if package not in sys.modules:
        if parent := package.rpartition(".")[0]:
            _bare(parent)
        spec = importlib.util.find_spec(package)
        if spec is None:
            raise SystemExit('This benchmark needs sif2jax: pip install ".[bench]"')
        sys.modules[package] = importlib.util.module_from_spec(spec)
    return sys.modules[package]


def _convert(source: Any) -> Problem:
    args, start = source.args, np.array(source.y0, float)

    def functions(x: jax.Array) -> tuple[jax.Array, ...]:
        eq, room = source.constraint(x)
        return source.objective(x, args), -ravel(room, x.dtype), ravel(eq, x.dtype)

    bounds = source.bounds or (-np.inf, np.inf)
    return Problem(source.name, functions, start, *(np.full(start.size, b, float) for b in bounds))
