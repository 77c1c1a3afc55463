"""From a table or a matrix of trips to a `Demand`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from nmjax.traffic.network import Demand, EntryError
from nmjax.traffic.reading import delimited, errors, matrix, tntp
from nmjax.traffic.reading.columns import TRIPS, check_options
from nmjax.traffic.reading.errors import ReadError, warn
from nmjax.traffic.reading.source import load
from nmjax.traffic.reading.table import Table, from_frame

# The golden ratio in 64 bits, which folds two ids into one key with next to no collisions.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def read_demand(
    path: str | os.PathLike[str] | Any,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Demand:
    """Read travel demand from a TNTP trips file, a CSV table or matrix, or a data frame.

    A table with the columns `origin`, `destination` and `trips` gives one pair for each row, in
    order. A TNTP file or a matrix gives the pairs that have trips. A broken or ambiguous input
    raises `ReadError`, a `ValueError` that gives the file, the line and the cause.

    Args:
        path: The file, which may be compressed; or a data frame or dict of columns.
        columns: Your own column names by field, such as `{"trips": "AM peak"}`.
        decimal: `"."` or `","`: the decimal mark of numbers that read both ways, like `1,500`.
        encoding: The code page of a file that is not Unicode, such as `"cp1250"`.
    """
    chosen = check_options(columns, decimal, TRIPS)
    if not isinstance(path, str | os.PathLike):
        return _from_rows(from_frame(path, TRIPS, chosen), decimal)
    source = load(path, TRIPS.kind, encoding)
    if tntp.is_tntp(source):
        tags = tntp.read_tags(source)
        demand = _from_rows(tntp.read_trips(source, tags), decimal, is_tntp=True)
        tntp.check_total(source, tags, float(demand.trips.sum()))
        return demand
    header, named = delimited.find_header(source, TRIPS, chosen)
    if named < len(TRIPS.required) and not chosen and (found := matrix.find_header(source)):
        table, origins, destinations, trips = matrix.read_matrix(source, *found, decimal)
        return _build(table, origins, destinations, trips, np.flatnonzero(trips))
    return _from_rows(delimited.read_table(source, TRIPS, header, chosen), decimal)


def _from_rows(table: Table, decimal: str | None, is_tntp: bool = False) -> Demand:
    table.settle_mark(TRIPS.ids, decimal)
    origins, destinations = table.ids(*TRIPS.ids, whole=is_tntp)
    trips = table.numbers("trips")
    rows = np.flatnonzero(trips) if is_tntp else np.arange(trips.size)
    demand = _build(table, origins, destinations, trips, rows)
    _warn_of_repeats(table, demand, rows)
    return demand


def _build(
    table: Table, origins: np.ndarray, destinations: np.ndarray, trips: np.ndarray, rows: np.ndarray
) -> Demand:
    if rows.size > errors.MAX_PAIRS:
        raise ReadError(f"{table.name} has {rows.size:,} pairs; the limit is {errors.MAX_PAIRS:,}.")
    try:
        return Demand(origins[rows], destinations[rows], trips[rows])
    except EntryError as error:
        raise table.error(int(rows[error.index]), error.cause) from None


def _warn_of_repeats(table: Table, demand: Demand, rows: np.ndarray) -> None:
    """Several rows for a pair may be trip purposes, or may have been pasted twice."""
    keys = _hashes(demand.origins) * _MIXER + _hashes(demand.destinations)
    ordered = np.sort(keys)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        first, second = rows[np.flatnonzero(keys == repeated[0])[:2]].tolist()
        warn(
            f"{table.place(second)}: this pair is also on {table.position(first)}. The trips of "
            f"repeated pairs add up ({repeated.size:,} in all)."
        )


def _hashes(ids: np.ndarray) -> np.ndarray:
    if ids.dtype == object:
        ids = np.fromiter(map(hash, ids), np.int64, ids.size)
    return ids.view(np.uint64)
