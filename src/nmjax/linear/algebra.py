"""How a function's Jacobian is formed and solved with: as the user says, or by predicted cost."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.core.loops import device_varying
from nmjax.linear.banded import Banded
from nmjax.linear.colouring import Colouring
from nmjax.linear.krylov import Krylov
from nmjax.linear.matrix import DenseMatrix, Linearization
from nmjax.linear.memory import BYTES_PER_ENTRY, most_entries
from nmjax.linear.ordering import band, least_fill, tangle
from nmjax.linear.pattern import Pattern
from nmjax.linear.probing import VectorFunction
from nmjax.linear.solver import Dense, LinearSolver, Structured
from nmjax.linear.sparse import augmentation
from nmjax.linear.sparse_lu import SparseLU, substitute
from nmjax.tracing.jaxprs import is_tracer
from nmjax.tracing.sparsity.finder import PatternFinder

MATRIX_FREE = Krylov()
"""What `matrix_free=True` asks for. A problem with a direct solver of its own may keep that."""

# No sparse step is quicker than a dense one of this size, so nothing is detected.
_SMALL = 128
_DENSE_COPIES = 8  # Of its matrix, that a dense solve holds at once.
# A sparse Jacobian is not formed with more products than this many dense steps would take.
_MOST_COLOURS = 2000
# Beyond this many seconds for a factorisation, iterations are the better bet.
_PATIENCE = 60.0
_SPARSE_FLOPS = 3e9  # A second, of SuperLU.


class _Choice(NamedTuple):
    solver: LinearSolver
    formed: bool = True
    colouring: Colouring | None = None


class Algebra:
    """The choice is made when it is first needed, and holds no traced value."""

    def __init__(
        self,
        fn: Any,
        point: Array,
        rows: int,
        wanted: LinearSolver | None,
        own: Structured | None = None,
    ) -> None:
        """`fn` is a pytree of the arrays that it reads. It may have a solver of its `own`."""
        if not (wanted is None or isinstance(wanted, LinearSolver)):
            raise TypeError(
                f"`linear_solver` must be an object such as nm.linear.SparseLU(), not {wanted!r}."
            )
        traced, self._constants = eqx.partition(fn, is_tracer)
        self._types = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (traced, point)
        )
        self.shape, self.wanted, self._own = (rows, point.size), wanted, own
        self._detect = PatternFinder(self._evaluate, traced, self._types)

    @property
    def solver(self) -> LinearSolver:
        return self._choice.solver

    @property
    def formed(self) -> bool:
        return self._choice.formed

    @property
    def colouring(self) -> Colouring | None:
        return self._choice.colouring

    @property
    def dense(self) -> bool:
        return self.formed and self._choice.colouring is None

    @property
    def names(self) -> tuple[str, str] | None:
        """Of the solver that runs on a CPU, and of that on an accelerator, if one was needed."""
        if "_choice" not in vars(self):
            return None
        solver, _, colouring = self._choice
        if colouring is None or not isinstance(solver, SparseLU):
            return solver.name, solver.name
        return solver.name, substitute(_square(colouring.pattern)).name

    def linearize(self, fn: VectorFunction, point: Array) -> Linearization:
        """`fn` may differ from the first by its scale and on its diagonal."""
        if not self.formed:
            return Linearization(point, fn(point), None)
        if self._choice.colouring is not None:
            return self._choice.colouring.linearize(fn, point)
        value, matrix = dense_jacobian(fn, point)
        return Linearization(point, value, DenseMatrix(matrix))

    @functools.cached_property
    def _choice(self) -> _Choice:
        wanted, size = self.wanted, max(self.shape)
        dense_entries = _DENSE_COPIES * size**2
        if self._own is not None and (wanted is None or wanted is MATRIX_FREE):
            places = self._own.places(functools.partial(self._detect, most_entries() // 8))
            colouring = None if places is None else self._coloured(places)
            return _Choice(self._own, colouring is not None, colouring)
        if isinstance(wanted, Krylov):
            return _Choice(wanted, formed=False)
        if isinstance(wanted, Dense):
            return _Choice(self._within_memory(wanted, dense_entries))
        if size <= _SMALL and not isinstance(wanted, Banded | SparseLU):
            return _Choice(wanted or Dense())

        colouring = self._colouring()
        if colouring is None:
            if wanted is not None:
                return _Choice(self._within_memory(wanted, dense_entries))
            fits = dense_entries <= most_entries()
            return _Choice(Dense()) if fits else _Choice(Krylov(), formed=False)
        pattern = _square(colouring.pattern)
        if wanted is None:
            return _cheapest(colouring, pattern, size)
        if isinstance(wanted, Banded):
            self._within_memory(wanted, pattern.plan(band).entries)
        elif isinstance(wanted, SparseLU):
            self._within_memory(wanted, pattern.plan(tangle) ** 2)
            self._within_memory(wanted, pattern.plan(least_fill, most_entries()).entries)
        return _Choice(wanted, colouring=colouring)

    def _colouring(self) -> Colouring | None:
        given, (rows, columns) = getattr(self.wanted, "pattern", None), self.shape
        # Unless it is asked for, a pattern that is a quarter full is not worth having.
        most = min(rows * columns // (4 if self.wanted is None else 1), most_entries() // 8)
        if given is None:
            if (found := self._detect(most)) is None:
                return None
            colouring = self._coloured(found.nonzero())
            return colouring if self.wanted is not None or colouring.cost <= _MOST_COLOURS else None
        if given.shape != self.shape:
            raise ValueError(
                f"`pattern` has shape {given.shape}, but the Jacobian has shape {self.shape}. It "
                "has a row and a column for each variable, and for each constraint."
            )
        return self._coloured(given.places)

    def _evaluate(self, traced: Any, point: Array) -> Array:
        return eqx.combine(traced, self._constants)(point)

    def _coloured(self, places: Any) -> Colouring:
        pattern = Pattern(places[0], places[1], self.shape)
        has_long_rows = bool(np.bincount(pattern.rows).max(initial=0) > 16)
        return Colouring(pattern, has_long_rows and _is_reversible(self._evaluate, *self._types))

    def _within_memory(self, solver: LinearSolver, entries: int) -> LinearSolver:
        if entries > most_entries():
            need, limit = (count * BYTES_PER_ENTRY / 1e9 for count in (entries, most_entries()))
            raise ValueError(
                f"{solver.name} would need at least {need:,.1f} GB for this Jacobian of "
                f"{self.shape[1]:,} unknowns, and the limit is {limit:.1f} GB, a quarter of the "
                "memory. Leave `linear_solver` out, or pass nm.linear.Krylov(), with a "
                "preconditioner if you have one."
            )
        return solver


def _square(pattern: Pattern) -> Pattern:
    """That of the systems to solve."""
    return pattern if pattern.shape[0] == pattern.shape[1] else pattern.plan(augmentation).pattern


def _cheapest(colouring: Colouring, pattern: Pattern, size: int) -> _Choice:
    """By rough seconds for a step on one core of a CPU."""
    if pattern.plan(tangle) ** 3 / _SPARSE_FLOPS > _PATIENCE:
        return _Choice(Krylov(), colouring=colouring)
    fill, banded = pattern.plan(least_fill, most_entries()), pattern.plan(band)
    forming, count = 2e-8 * (colouring.cost * size + 4 * pattern.size), pattern.shape[0]
    options = [
        (_DENSE_COPIES * size**2, 2e-8 * size**2 + size**3 / 4e10, _Choice(Dense())),
        (
            banded.entries,
            forming + 6e-5 * count / banded.block + 2e-9 * banded.entries + banded.flops / 1e10,
            _Choice(Banded(), colouring=colouring),
        ),
        (
            fill.entries,
            forming + 6e-4 + 1e-6 * count + 2e-8 * fill.entries + fill.flops / _SPARSE_FLOPS,
            _Choice(SparseLU(), colouring=colouring),
        ),
        (0, _PATIENCE, _Choice(Krylov(), colouring=colouring)),
    ]
    return min((o for o in options if o[0] <= most_entries()), key=lambda option: option[1])[2]


def _is_reversible(fn: Any, traced: Any, point: Any) -> bool:
    try:
        jax.eval_shape(lambda data, x: jax.grad(lambda y: jnp.sum(fn(data, y)))(x), traced, point)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def dense_jacobian(fn: VectorFunction, point: Array) -> tuple[Array, Array]:
    """The value, and the Jacobian."""
    basis = device_varying(jnp.eye(point.size, dtype=point.dtype))
    return jax.vmap(lambda v: jax.jvp(fn, (point,), (v,)), out_axes=(None, 1))(basis)
