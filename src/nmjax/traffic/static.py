"""The parts of a network or a demand that JAX must treat as structure, not as numbers."""

import dataclasses
import zlib
from functools import cached_property
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StaticArrays:
    """Read-only arrays that hash and compare by content.

    As pytree leaves, ids would be cut to 32 bits by `jax.jit` and refused by `jax.grad`.
    """

    def __post_init__(self) -> None:
        for part in self._parts():
            if isinstance(part, np.ndarray):
                part.setflags(write=False)

    def _parts(self) -> list[Any]:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    @cached_property
    def _checksum(self) -> int:
        # Names are left out: Python hashes text differently in each process, and this is pickled.
        indices = (a for a in self._parts() if isinstance(a, np.ndarray) and a.dtype == np.int64)
        return hash(tuple(zlib.crc32(np.ascontiguousarray(a).data) for a in indices))

    def __hash__(self) -> int:
        return self._checksum

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, type(self)) or hash(self) != hash(other):
            return False
        return all(map(same, self._parts(), other._parts()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({np.size(self._parts()[0])})"


def same(a: Any, b: Any) -> bool:
    """Whether two parts of a structure are equal, be they arrays or not."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.dtype == b.dtype and np.array_equal(a, b, equal_nan=a.dtype.kind == "f")
    return type(a) is type(b) and a == b


def ranges(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`counts[i]` consecutive numbers from each `first[i]`, joined end to end."""
    return np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
