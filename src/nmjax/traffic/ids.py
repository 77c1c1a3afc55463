"""Users' ids of nodes and zones."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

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


def as_ends(**ends: Any) -> list[np.ndarray]:
    """`as_ids` for arrays that must be equally long."""
    arrays = [as_ids([ids] if np.isscalar(ids) else ids, name) for name, ids in ends.items()]
    if len({array.size for array in arrays}) > 1:
        names = " and ".join(f"`{name}`" for name in ends)
        sizes = " and ".join(f"{array.size:,}" for array in arrays)
        raise ValueError(f"{names} must be equally long, not {sizes}.")
    return arrays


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


def spelt_as(node_ids: np.ndarray, ids: np.ndarray) -> list[Any]:
    """`ids`, with those that `find` knows as `node_ids` has them."""
    found = zip(ids.tolist(), find(node_ids, ids).tolist(), strict=True)
    return [own if index < 0 else node_ids.item(index) for own, index in found]


def index_of(node_ids: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """`find`, with a `ValueError` for unknown ids."""
    indices = find(node_ids, ids)
    if np.any(indices < 0):
        raise ValueError(describe_unknown(node_ids, ids[indices < 0]))
    return indices


def describe_unknown(node_ids: np.ndarray, unknown: np.ndarray) -> str:
    """Say which ids are not in the network, and guess at a misspelt name."""
    distinct = list(dict.fromkeys(unknown.tolist()))
    message = f"The network has no node {listing(distinct)}."
    if node_ids.dtype == object and isinstance(distinct[0], str):
        for near in difflib.get_close_matches(distinct[0], node_ids[:10_000].tolist(), n=1):
            message += f" Is {distinct[0]!r} meant to be {near!r}?"
    return message
