"""OMX: matrices in an HDF5 file, under `/data`, with the zones' ids under `/lookup`."""

import io
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nmjax.traffic.demand import Demand
from nmjax.traffic.ids import listing
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.options import option
from nmjax.traffic.reading import errors
from nmjax.traffic.reading.errors import ReadError, note, warn
from nmjax.traffic.reading.table import Table

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LONGEST_ID = 1000  # Bytes.


def read_matrices(
    content: Any, name: str, pick: Callable[[list[str]], list[str]], lookup: str | None
) -> dict[str, Demand]:
    """The matrices that `pick` chooses by name. Their sizes are checked before any is read."""
    try:
        with h5py.File(content if isinstance(content, Path) else io.BytesIO(content), "r") as file:
            matrices = _datasets(file, "data", name)
            if not matrices:
                raise ReadError(f"{name} is an HDF5 file, but it has no OMX matrices under /data.")
            chosen = {key: matrices[key] for key in pick(list(matrices))}
            shape = _checked_shape(file.attrs.get("SHAPE"), chosen, name)
            ends = _zones(_datasets(file, "lookup", name), shape, name, lookup)
            note(f"{name}: OMX, {shape[0]:,} by {shape[1]:,}; the trips are {listing(chosen)}.")
            return {
                key: _demand(each, ends, f"{name}, matrix {key!r}") for key, each in chosen.items()
            }
    except (OSError, KeyError, RuntimeError) as error:
        raise ReadError(f"{name} cannot be read as OMX; it may be cut short: {error}") from None


def _datasets(file: Any, group: str, name: str) -> dict[str, Any]:
    """The arrays of a group. HDF5 can point into other files, which OMX does not."""
    most = errors.MAX_TEXT_BYTES

    def own(parent: Any, key: str) -> Any:
        item = parent[key] if isinstance(parent.get(key, getlink=True), h5py.HardLink) else None
        if item is None or (isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)):
            raise ReadError(f"{name}: {key!r} only points to data elsewhere. Save it in the file.")
        if getattr(item, "chunks", None) and math.prod(item.chunks) * item.dtype.itemsize > most:
            raise ReadError(f"{name} has chunks past the limit of {most:,} bytes.")
        return item

    if group not in list(file) or not isinstance(parent := own(file, group), h5py.Group):
        return {}
    return {key: item for key in parent if isinstance(item := own(parent, key), h5py.Dataset)}


def _checked_shape(declared: Any, matrices: dict[str, Any], name: str) -> tuple[int, int]:
    shape = next(iter(matrices.values())).shape
    if declared is not None and np.asarray(declared).dtype.kind in "iuf":
        shape = tuple(int(size) for size in np.ravel(declared))
    if math.prod(shape or ()) * len(matrices) > errors.MAX_PAIRS * min(len(matrices), 4):
        raise ReadError(
            f"{name} has {len(matrices)} of shape {shape}; the limit is {errors.MAX_PAIRS:,} pairs "
            "in a matrix, and four times that in all."
        )
    for key, matrix in matrices.items():
        if matrix.ndim != 2 or matrix.shape != shape or matrix.dtype.kind not in "iuf":
            raise ReadError(
                f"{name}: the matrix {key!r} has shape {matrix.shape} and type {matrix.dtype}, but "
                f"it must hold numbers in the file's two-dimensional shape, {shape}."
            )
    return shape


def _zones(
    lookups: dict[str, Any], shape: tuple[int, int], name: str, wanted: str | None
) -> list[np.ndarray]:
    """The ids of the rows, and those of the columns."""
    if wanted is not None and wanted not in lookups:
        raise ReadError(f"{name} has no lookup {wanted!r}, only {listing(lookups) or 'none'}.")
    if max(shape) > errors.MAX_NODES:
        raise ReadError(f"{name} has {max(shape):,} zones; the limit is {errors.MAX_NODES:,}.")
    if not lookups:
        warn(f"{name} has no lookup, so its zones are taken to be 1 to {max(shape):,}.")
        return [np.arange(size) + 1 for size in shape]
    ends, used = [], set()
    for axis, size in enumerate(shape):
        keys = [key for key, ids in lookups.items() if np.all(ids.attrs.get("DIM", axis) == axis)]
        keys = [key for key in keys if lookups[key].shape == (size,)]
        keys = [wanted] if wanted in keys else keys
        found = {key: _ids(lookups[key], f"{name}, lookup {key!r}") for key in keys}
        # One that repeats its values groups zones into districts.
        found = {key: ids for key, ids in found.items() if len(set(ids.tolist())) == size}
        if len({tuple(ids.tolist()) for ids in found.values()}) != 1:
            cause = f"must name its {('rows', 'columns')[axis]} by just one of {listing(lookups)}"
            raise ReadError(f"{name} {cause}. Choose with {option('lookup')}.")
        used.add(next(iter(found)))
        ends.append(next(iter(found.values())))
    note(f"{name}: the zones' ids are in the lookup {listing(sorted(used))}.")
    return ends


def _ids(lookup: Any, place: str) -> np.ndarray:
    if lookup.dtype.itemsize > _LONGEST_ID or lookup.dtype.kind not in "iufSO":
        raise ReadError(f"{place} holds {lookup.dtype}, not ids.")
    values = lookup[()]
    if values.dtype.kind in "SO":
        values = [bytes(value).decode("utf-8", "replace") for value in values]
    return Table(place, {"zone": values}, "entry {}".format).ids("zone")[0]


def _demand(matrix: Any, ends: list[np.ndarray], place: str) -> Demand:
    trips = matrix[()]
    missing = np.ravel(matrix.attrs.get("NA", []))
    if missing.size == 1 and missing.dtype.kind in "iuf":
        trips[np.isnan(trips) if np.isnan(missing[0]) else trips == missing.astype(trips.dtype)] = 0
    rows, columns = np.nonzero(trips)
    try:
        return Demand(ends[0][rows], ends[1][columns], trips[rows, columns])
    except EntryError as error:
        raise ReadError(f"{place}: {error.cause}") from None
