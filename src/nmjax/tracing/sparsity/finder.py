"""A Jacobian's pattern for the program that is being traced, and the data for which it holds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.tracing.assumptions import Known

Outline = Any
"""What detection may use of an array: its integers, where its floats are not zero, or `None`."""


class PatternFinder:
    """For `fn(data, point)`. It keeps no traced value, so it may be asked later, or never."""

    def __init__(self, fn: Callable[[Any, Array], Array], data: PyTree, types: Any) -> None:
        known = Known(data)
        self._fn, self._types, self._final = fn, types, known.final
        self._outlines = [*map(_outline, known.values)]
        self._found: list[tuple[int, Any]] = []
        known.require(self._serves)

    def __call__(self, most: int) -> Any:
        """A SciPy matrix of the entries that can be nonzero; `None` for more than `most`."""
        if (pattern := self._detect(self._outlines, most, checked=True)) is not None:
            self._found.append((most, pattern))
        return pattern

    def _detect(self, outlines: Sequence[Outline], most: int, checked: bool) -> Any:
        from nmjax.tracing.sparsity.detection import detect  # It brings SciPy, which is slow.

        return detect(self._fn, self._types[0], self._types[1], most, outlines, checked)

    def _serves(self, values: Sequence[Any]) -> bool:
        if self._final and not self._found:
            return True
        outlines = [*map(_widened, self._outlines, values)]
        if all(map(np.array_equal, outlines, self._outlines)):
            return True
        if not self._final:
            return False
        for most, old in self._found:
            if (new := self._detect(outlines, most, checked=False)) is None or (new > old).nnz:
                return False
        self._outlines = outlines
        return True


def _outline(value: Any) -> Outline:
    if value is None or jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return None
    return np.array(value) if value.dtype.kind in "biu" else np.asarray(np.asarray(value) != 0)


def _widened(old: Outline, value: Any) -> Outline:
    """A pattern for more nonzeros holds for fewer too."""
    new = _outline(value)
    return new if new is None or value.dtype.kind in "biu" else new | old
