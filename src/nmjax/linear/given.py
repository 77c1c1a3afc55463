"""A pattern that the user gives."""

from typing import Any

import numpy as np

from nmjax.core.trees import is_traced


class GivenPattern:
    """Equal patterns are equal settings, so that making a solver anew compiles nothing."""

    def __init__(self, places: Any, shape: tuple[int, ...]) -> None:
        self.places, self.shape = np.array(places, np.int64), tuple(shape)
        self._hash = hash((self.shape, self.places.tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GivenPattern):
            return NotImplemented
        return self.shape == other.shape and np.array_equal(self.places, other.places)

    def __repr__(self) -> str:
        return f"<{self.places.shape[1]:,} entries of {self.shape}>"


def given_pattern(pattern: Any) -> GivenPattern | None:
    if pattern is None or isinstance(pattern, GivenPattern):
        return pattern
    if is_traced(pattern):
        raise TypeError("`pattern` is traced. Make it with NumPy or SciPy, outside `jit`.")
    if len(shape := np.shape(pattern)) != 2:
        raise ValueError(f"`pattern` must be a matrix like the Jacobian, but has shape {shape}.")
    if hasattr(pattern, "tocoo"):
        return GivenPattern(pattern.tocoo().coords, shape)
    if hasattr(pattern, "update_layout"):  # A BCOO matrix, which pads with indices past its end.
        places = np.asarray(pattern.update_layout(n_batch=0, n_dense=0).indices)
        return GivenPattern(places[np.all(places < shape, axis=1)].T, shape)
    return GivenPattern(np.nonzero(np.asarray(pattern)), shape)
