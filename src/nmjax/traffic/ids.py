"""Users' node ids, and the fixed parts of a network and of a demand that are built on them."""

import difflib
import re
import unicodedata
import zlib
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

_WHOLE_NUMBER = re.compile(r"([+-]?[0-9]{1,30})(?:\.0*)?")
_LISTED = 10


def loose_key(node_id: int | str) -> int | str:
    """What the spellings of one id share: `"Old  town"` is `"OLD TOWN"`, and `"007"` is `7`."""
    if not isinstance(node_id, str):
        return node_id
    text = " ".join(unicodedata.normalize("NFKC", node_id).casefold().split())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return int(whole[1]) if whole else text


def as_ids(values: Any, name: str) -> np.ndarray:
    """Return `values` as int64 if all are whole numbers, and otherwise as an array of `str`."""
    if isinstance(values, set | frozenset):
        values = list(values)
    ids = np.asarray(values)
    if ids.ndim != 1:
        raise ValueError(f"`{name}` must be a list of node ids, but it has shape {ids.shape}.")
    if ids.dtype.kind == "i" or ids.size == 0:
        return ids.astype(np.int64)
    if ids.dtype.kind in "uf" and np.all((np.abs(ids) < 2**53) & (ids == np.floor(ids))):
        return ids.astype(np.int64)
    # From `values` again, since NumPy rounds or spells out the numbers of a mixed list.
    items = np.asarray(values, dtype=object).tolist()
    if set(map(type, items)) != {str} or "" in items:
        items = [_as_id(item, f"{name}[{index}]") for index, item in enumerate(items)]
        if all(isinstance(item, int) for item in items):
            return np.array(items, dtype=np.int64)
        items = [str(item) for item in items]
    return np.array(items, dtype=object)


def _as_id(item: Any, where: str) -> int | str:
    if isinstance(item, str) and item:
        return str(item)
    if isinstance(item, float | np.floating) and abs(float(item)) < 2**53 and item == int(item):
        return int(item)
    if isinstance(item, int | np.integer) and not isinstance(item, bool) and abs(int(item)) < 2**63:
        return int(item)
    raise ValueError(f"`{where}` is {item!r}, but a node id is a 64-bit integer or text.")


def number_ends(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct ids of two arrays in sorted order, and each array's indices into them."""
    if object in (first.dtype, second.dtype):
        names = [*map(str, first.tolist()), *map(str, second.tolist())]
        position = {name: index for index, name in enumerate(sorted(set(names)))}
        ids = np.array(list(position), dtype=object)
        indices = np.fromiter(map(position.__getitem__, names), np.int64, len(names))
        return ids, indices[: first.size], indices[first.size :]
    ids = np.union1d(first, second)
    return ids, np.searchsorted(ids, first), np.searchsorted(ids, second)


def listing(items: Iterable[Any]) -> str:
    """The first few items for a message, and how many are left out."""
    items = list(items)
    shown = ", ".join(repr(item) for item in items[:_LISTED])
    return shown if len(items) <= _LISTED else f"{shown} and {len(items) - _LISTED:,} more"


class _StaticArrays:
    """Read-only arrays that hash and compare by content, so that JAX treats them as static.

    As pytree leaves, ids would be cut to 32 bits by `jax.jit` and refused by `jax.grad`.
    """

    _names: ClassVar[tuple[str, ...]]

    def _freeze(self) -> None:
        for array in self._arrays():
            if array is not None:
                array.setflags(write=False)

    def _arrays(self) -> list[Any]:
        return [getattr(self, name) for name in self._names]

    @cached_property
    def _checksum(self) -> int:
        # Names are left out: Python hashes text differently in each process, and this is pickled.
        indices = (a for a in self._arrays() if a is not None and a.dtype == np.int64)
        return hash(tuple(zlib.crc32(np.ascontiguousarray(a).data) for a in indices))

    def __hash__(self) -> int:
        return self._checksum

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if not isinstance(other, type(self)) or hash(self) != hash(other):
            return False
        return all(map(_same, self._arrays(), other._arrays()))


def _same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.dtype == b.dtype and np.array_equal(a, b, equal_nan=a.dtype.kind == "f")


class Topology(_StaticArrays):
    """Which nodes the links of a network join. `node_ids` is sorted."""

    _names = ("node_ids", "tail", "head", "through", "coordinates")

    def __init__(
        self,
        node_ids: np.ndarray,
        tail: np.ndarray,
        head: np.ndarray,
        through: np.ndarray,
        coordinates: np.ndarray | None,
    ) -> None:
        self.node_ids, self.tail, self.head = node_ids, tail, head
        self.through, self.coordinates = through, coordinates
        self._freeze()

    def __repr__(self) -> str:
        return f"Topology({self.node_ids.size} nodes, {self.tail.size} links)"


class Pairs(_StaticArrays):
    """The two ends of each origin-destination pair."""

    _names = ("origins", "destinations")

    def __init__(self, origins: np.ndarray, destinations: np.ndarray) -> None:
        self.origins, self.destinations = origins, destinations
        self._freeze()

    def __repr__(self) -> str:
        return f"Pairs({self.origins.size})"


def find(node_ids: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """The index of each of `ids` in the sorted `node_ids`, or -1.

    An id with no exact match may match by `loose_key`, provided that only one node does.
    """
    if object not in (node_ids.dtype, ids.dtype):
        low, span = node_ids.item(0), node_ids.item(-1) - node_ids.item(0) + 1
        if span <= ids.size + node_ids.size:  # A table of the whole span is then quickest.
            table = np.zeros(span, np.int64)
            table[node_ids - low] = np.arange(node_ids.size)
            indices = table.take(ids - low, mode="clip")
        else:
            indices = np.minimum(np.searchsorted(node_ids, ids), node_ids.size - 1)
        return np.where(node_ids[indices] == ids, indices, -1)
    wanted = ids.tolist()
    position = {node_id: index for index, node_id in enumerate(node_ids.tolist())}
    if inexact := set(wanted).difference(position):
        loose: dict[int | str, int] = {}
        for node_id, index in position.items():
            key = loose_key(node_id)
            loose[key] = -1 if key in loose else index
        for node_id in inexact:
            position[node_id] = position.get(str(node_id), loose.get(loose_key(node_id), -1))
    return np.fromiter(map(position.__getitem__, wanted), np.int64, len(wanted))


def describe_unknown(node_ids: np.ndarray, unknown: np.ndarray) -> str:
    """Say which ids are not in the network, and guess at a misspelt name."""
    distinct = list(dict.fromkeys(unknown.tolist()))
    message = f"The network has no node {listing(distinct)}."
    if node_ids.dtype == object and isinstance(distinct[0], str):
        for near in difflib.get_close_matches(distinct[0], node_ids[:10_000].tolist(), n=1):
            message += f" Is {distinct[0]!r} meant to be {near!r}?"
    return message
