"""The host's side of `SparseLU`. Nothing here calls JAX."""

import atexit
import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np

from nmjax.linear.memory import most_entries
from nmjax.linear.ordering import least_fill
from nmjax.linear.pattern import Pattern

_MOST_KEPT = 50_000_000  # Entries of the factors of a batch that are kept for further solves.
_MAX_REFINEMENTS = 6
# The backward error at which refinement stops, and up to which pivoting is not tried. A step's
# matrix is shifted by more, and a derivative is refined again.
_GOOD = 1e-12
_TINY_PIVOT = 1e-11

MOST_NONZEROS = 2**31 // 30
"""Of a matrix. SuperLU first reserves 30 times as many, which it counts in 32 bits."""


class _Worker:
    """A thread, with the factors of its last call by member of the batch.

    A step's solves share them. SciPy frees a factorisation only on the thread that made it, and
    XLA's threads take turns. An executor of Python's would refuse work once the main thread ends.
    """

    def __init__(self) -> None:
        self.kept: dict[tuple[int, ...], _Factored] = {}
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="nmjax-superlu", daemon=True).start()

    def run(self, job: Callable[[], Any]) -> Any:
        self._jobs.put((job, future := Future[Any]()))
        return future.result()

    def _serve(self) -> None:
        while True:
            job, future = self._jobs.get()
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
            del job, future  # They hold XLA's buffers.

    def holds(self, host: "Host", values: np.ndarray) -> bool:
        first = (0,) * (values.ndim - 1)
        return first in self.kept and self.kept[first].is_of(host, values[first])


class _Pool:
    """One worker serves solves that follow each other. Those that overlap get more."""

    def __init__(self) -> None:
        self._idle, self._lock = [_Worker()], threading.Lock()
        atexit.register(self._release, os.getpid())

    def _release(self, process: int) -> None:
        for worker in self._idle if process == os.getpid() else ():  # A fork has no workers.
            worker.run(worker.kept.clear)

    @contextlib.contextmanager
    def worker(self, host: "Host", values: np.ndarray) -> Iterator[_Worker]:
        """The one that has these factors, or else the one that has been idle for longest."""
        with self._lock:
            # The spare one keeps a solve's next factors from replacing those of another solve.
            idle = self._idle = self._idle or [_Worker(), _Worker()]
            chosen = next((worker for worker in idle if worker.holds(host, values)), idle[0])
            idle.remove(chosen)
        try:
            yield chosen
        finally:
            with self._lock:
                self._idle.append(chosen)


@functools.cache
def _pool(process: int) -> _Pool:
    return _Pool()


class Host:
    """Solves with matrices of one pattern, as a pure function of their values."""

    def __init__(self, pattern: Pattern) -> None:
        fill = pattern.plan(least_fill, most_entries())
        self.order, self.places = fill.order, np.argsort(fill.order)
        rows, columns = self.places[pattern.rows], self.places[pattern.columns]
        self.entries = np.lexsort((rows, columns))
        self.rows = rows[self.entries].astype(np.int32)
        self.starts = np.append(0, np.cumsum(np.bincount(columns))).astype(np.int32)
        self.diagonal = np.flatnonzero(pattern.on_diagonal[self.entries])
        self.fits = fill.entries <= most_entries()
        self.capacity = max(_MOST_KEPT // fill.entries, 1)

    def solve(self, values: np.ndarray, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Both arrays may have leading axes, which broadcast."""
        with _pool(os.getpid()).worker(self, values) as worker:
            return worker.run(lambda: self._solve(worker.kept, values, rhs, transposed))

    def _solve(
        self, kept: Any, values: np.ndarray, rhs: np.ndarray, transposed: bool
    ) -> np.ndarray:
        batch, old = np.broadcast_shapes(values.shape[:-1], rhs.shape[:-1]), kept.copy()
        kept.clear()
        rhs = np.broadcast_to(rhs, (*batch, rhs.shape[-1]))
        found = np.empty(rhs.shape, rhs.dtype)
        if not self.fits:
            return np.full_like(found, np.nan)
        for member in np.ndindex(values.shape[:-1]):
            factored = old.pop(member, None)
            if factored is None or not factored.is_of(self, values[member]):
                del factored  # Before its successor takes as much memory again.
                factored = _Factored(self, values[member])
            if len(kept) < self.capacity:
                kept[member] = factored
            shared = zip(member, values.shape, strict=False)
            part = tuple(slice(None) if length == 1 else index for index, length in shared)
            columns = rhs[part].reshape(-1, rhs.shape[-1]).T[self.order].astype(float)
            with np.errstate(all="ignore"):
                found[part] = factored.solve(columns, transposed)[self.places].T.reshape(
                    rhs[part].shape
                )
        return found

    def negatives(self, values: np.ndarray) -> np.ndarray:
        """How many eigenvalues of symmetric matrices are not positive, by the pivots' signs."""
        counts = np.full(values.shape[:-1], -1, np.int32)
        for member in np.ndindex(counts.shape) if self.fits else ():
            factors = _factor(self.matrix(values[member], -_TINY_PIVOT), pivoting=False)
            if factors is not None and np.array_equal(factors.perm_r, factors.perm_c):
                counts[member] = np.count_nonzero(~(factors.U.diagonal() > 0))
        return counts

    def matrix(self, values: np.ndarray, least_pivot: float = 0.0) -> Any:
        from scipy.sparse import csc_array

        data, size = values[self.entries].astype(float, copy=False), self.order.size
        data[self.diagonal[data[self.diagonal] == 0]] = least_pivot
        matrix = csc_array((data, self.rows.copy(), self.starts.copy()), (size, size))
        matrix.eliminate_zeros()  # Variables that are held make no fill.
        matrix.has_canonical_format = True
        return matrix


class _Factored:
    """Pivots on the diagonal keep the planned fill. Only if they fail is the matrix pivoted."""

    def __init__(self, host: Host, values: np.ndarray) -> None:
        self.host, self.values, self.matrix = host, np.array(values), host.matrix(values)
        self.norm = np.abs(self.matrix.data).max(initial=0)
        # SuperLU loses count of its rows if a column has no place for a pivot.
        is_full = values[host.entries[host.diagonal]].all()
        self.padded = self.matrix if is_full else host.matrix(values, _TINY_PIVOT)
        self.quick = _factor(self.padded, pivoting=False)
        self.careful: list[Any] = []

    def is_of(self, host: Host, values: np.ndarray) -> bool:
        return host is self.host and np.array_equal(values, self.values)

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        if not (np.isfinite(self.norm) and np.isfinite(rhs).all()):
            return rhs * np.nan
        found, error = self._refined(self.quick, rhs, transposed)
        if error <= _GOOD:
            return found
        self.careful = self.careful or [_factor(self.padded, pivoting=True)]
        second, second_error = self._refined(self.careful[0], rhs, transposed)
        return found if error < second_error else second

    def _refined(self, factors: Any, rhs: np.ndarray, transposed: bool) -> tuple[np.ndarray, float]:
        """The solution, and its backward error."""
        best, least, remainder = rhs * np.nan, np.inf, rhs
        matrix, found = self.matrix.T if transposed else self.matrix, 0
        for _ in range(0 if factors is None else _MAX_REFINEMENTS):
            found = found + factors.solve(remainder, "T" if transposed else "N")
            remainder = rhs - matrix @ found
            sizes = self.norm * np.abs(found).max(0) + np.abs(rhs).max(0) + np.finfo(float).tiny
            error, before = (np.abs(remainder).max(0) / sizes).max(), least
            if error < least:
                best, least = found, error
            if not _GOOD < error < before / 4:
                break
        return best, least


def _factor(matrix: Any, pivoting: bool) -> Any:
    """`None` for a matrix that is singular, or whose factors do not fit in memory."""
    from scipy.sparse.linalg import splu

    if np.isfinite(matrix.data).all():
        with contextlib.suppress(RuntimeError, MemoryError):
            if pivoting:
                return splu(matrix, "COLAMD", diag_pivot_thresh=0.1)
            # Narrow panels are a quarter quicker than SuperLU's default on such sparse factors.
            options = {"SymmetricMode": True, "Equil": False}
            settings = {"panel_size": 2, "relax": 1, "options": options}
            return splu(matrix, "NATURAL", diag_pivot_thresh=0, **settings)
    return None
