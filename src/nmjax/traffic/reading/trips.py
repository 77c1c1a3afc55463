"""From a table or a matrix of trips to a `Demand`, or to one for each vehicle class."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from nmjax.traffic.demand import Demand, VehicleClass
from nmjax.traffic.ids import listing, number_ends
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.options import option, speaks_python
from nmjax.traffic.reading import delimited, errors, matrix, omx, tntp
from nmjax.traffic.reading.columns import normalise, rivalry
from nmjax.traffic.reading.errors import ReadError, note, quoted, warn
from nmjax.traffic.reading.layouts import TRIP_WORDS, TRIPS
from nmjax.traffic.reading.request import Request, is_path, make_request
from nmjax.traffic.reading.source import Source, decode, starts_with, unpack
from nmjax.traffic.reading.table import Table
from nmjax.traffic.uses import CAR, label

# Given where the sets of trips are and their names, it returns the names of those to read.
Picker = Callable[[str, list[str]], list[str]]
_DIGITS_AS_ONES = b" " * ord("1") + b"1" * 9 + b" " * (255 - ord("9"))


def read_demand(
    path: str | os.PathLike[str] | Any,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    matrix: str | None = None,
    lookup: str | None = None,
    period: str | int | None = None,
    ignore: Iterable[str] | None = None,
) -> Demand:
    """Read travel demand from a TNTP or OMX file, a CSV table or matrix, a sheet or a data frame.

    A table with the columns `origin`, `destination` and `trips` gives one pair for each row, in
    order. A TNTP file or a matrix gives the pairs that have trips. A broken or ambiguous input
    raises `ReadError`, a `ValueError` that gives the file, the line and the cause.

    Args:
        path: The file, which may be compressed; or a data frame or dict of columns.
        columns: Your own column names by field, such as `{"trips": "AM peak"}`.
        decimal: `"."` or `","`: the decimal mark of numbers that read both ways, like `1,500`.
        encoding: The code page of a file that is not Unicode, such as `"cp1250"`.
        matrix: Which trips to take, if there are several: an OMX matrix, a column, or a value of
            the column `class`. `read_classes` takes them all.
        lookup: The OMX lookup that has the zones' ids, if several could.
        period: Which period to take, if a column gives several.
        ignore: Columns to leave out on purpose.
    """
    [demand] = read_trips(path, make_request([TRIPS], locals()), pick_named(matrix)).values()
    return demand


def read_classes(
    path: str | os.PathLike[str] | Any,
    *,
    pce: Mapping[str, float] | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    lookup: str | None = None,
    period: str | int | None = None,
    ignore: Iterable[str] | None = None,
) -> dict[str, VehicleClass]:
    """Read a vehicle class from each OMX matrix, column of trips, or value of the column `class`.

    Args:
        path: As for `read_demand`, like the options that are not listed here.
        pce: The car units of some classes, by name. The others have 1.
    """
    demands = read_trips(path, make_request([TRIPS], locals()), pick_all)
    units = {find_name(name, list(demands), "The demand"): v for name, v in (pce or {}).items()}
    return {name: VehicleClass(each, pce=units.get(name, 1.0)) for name, each in demands.items()}


def pick_all(_: str, names: list[str]) -> list[str]:
    return names


def pick_named(wanted: str | Sequence[str] | None) -> Picker:
    """Pick the wanted sets of trips, or else the only one."""

    def pick(place: str, names: list[str]) -> list[str]:
        if wanted:
            given = [wanted] if isinstance(wanted, str) else wanted
            return [find_name(name, names, place) for name in given]
        if len(names) > 1:
            every = "`read_classes`" if speaks_python() else option("classes")
            raise ReadError(
                f"{place} has several sets of trips: {listing(names)}. Choose one with "
                f"{option('matrix', names[0])}, or take each as a vehicle class with {every}."
            )
        return names

    return pick


def find_name(wanted: str, names: list[str], place: str) -> str:
    fitting = [name for name in names if name.casefold() == wanted.strip().casefold()]
    if wanted not in names and len(fitting) != 1:
        raise ReadError(f"{place} has no trips called {wanted!r}, only {listing(names)}.")
    return wanted if wanted in names else fitting[0]


def read_trips(given: Any, request: Request, pick: Picker) -> dict[str, Demand]:
    """The sets of trips that `pick` chooses. One that has no name in its file is that of cars."""
    if not is_path(given):
        return _from_rows(given, request, pick)
    file = Path(given).expanduser()  # A plain OMX file is opened in place, whatever its size.
    is_omx = starts_with(file, omx.SIGNATURE)
    name, content = (str(given), file) if is_omx else unpack(given, TRIPS.kind)
    if isinstance(content, Path) or content[:8] == omx.SIGNATURE:
        return omx.read_matrices(content, name, lambda names: pick(name, names), request.lookup)
    source = decode(name, content, request.encoding)
    del content
    if tntp.is_tntp(source):
        return dict.fromkeys(pick(name, [CAR]), _from_tntp(source, request))
    is_named = request.chosen.names.keys() & TRIPS.names.keys()
    is_table = is_named or not delimited.find_header(source, TRIPS, request.chosen)[1]
    if is_table or not (found := matrix.find_header(source)):
        return _from_rows(source, request, pick)
    _check_size(source, "\n")
    table, origins, destinations, trips = matrix.read_matrix(source, *found, request.decimal)
    note(f"{name}: a matrix with a row for each origin.")
    demand = _build(table, origins, destinations, trips, np.flatnonzero(trips))
    return dict.fromkeys(pick(name, [CAR]), demand)


def _check_size(source: Source, after_id: str) -> None:
    """Refuse a matrix or a TNTP file with too many trips, before it is split into cells."""
    if len(source.text) > 2 * errors.MAX_PAIRS:
        # Without zeros and marks, each number other than 0 is one run of digits.
        digits = source.text.encode().translate(_DIGITS_AS_ONES, b"0.")
        count = digits.count(b" 1") - source.text.count(after_id)
        if count > errors.MAX_PAIRS + len(digits) ** 0.5:
            raise ReadError(f"{source.name} has more pairs than the limit of {errors.MAX_PAIRS:,}.")


def _from_tntp(source: Source, request: Request) -> Demand:
    tags = tntp.read_tags(source)
    _check_size(source, ":")
    table = delimited.open_table(tntp.read_trips(source, tags), TRIPS, request, errors.MAX_PAIRS)
    origins, destinations = table.ids(*TRIPS.ids, whole=True)
    trips = table.numbers("trips")
    demand = _build(table, origins, destinations, trips, np.flatnonzero(trips))
    # The declared total is that before scaling.
    tntp.check_total(source, tags, float(demand.trips.sum()))
    names = "DEMAND MULTIPLIER", "TOLL FACTOR", "DISTANCE FACTOR"
    own = {name: float(tags[name].value) for name in names if name in tags}
    stated = "".join(f"; the {name.lower()} is {value:g}" for name, value in own.items())
    note(f"{source.name}: TNTP trips{stated}.")
    multiplier, toll, distance = map(own.get, names)
    trips = demand.trips * (1 if multiplier is None else multiplier)
    return demand.replace(trips=trips, toll_factor=toll, distance_factor=distance)


def _from_rows(given: Any, request: Request, pick: Picker) -> dict[str, Demand]:
    table = delimited.open_table(given, TRIPS, request, errors.MAX_PAIRS)
    origins, destinations = table.ids(*TRIPS.ids)
    # Path4GMNS leaves the volume empty where there are no trips.
    blank = 0.0 if normalise(table.header("origin")) == "ozoneid" else None
    telling = [] if "trips" in request.chosen.names else table.telling(TRIPS)
    named = [key for key in telling if TRIP_WORDS.search(table.header(key).casefold())]
    rivals = [k for k in table.spare("trips") if Decimal in map(type, table.values_of(k) - {0})]
    sets, demands = _sets_of_trips(table, ["trips", *rivals, *named]), {}
    for name in pick(table.name, list(sets)):
        key, rows = sets[name]
        demands[name] = _build(table, origins, destinations, table.numbers(key, blank), rows)
    used = {sets[name][0] for name in demands}
    read = table.columns.keys() & TRIPS.names.keys() - {"trips"} | used
    table.report("trips", [key for key in telling if key not in named], read)
    return demands


def _sets_of_trips(table: Table, keys: list[str]) -> dict[str, tuple[str, np.ndarray]]:
    """The column and the rows of each set, by its name."""
    cells = table.texts("vehicle_class") if "vehicle_class" in table else []
    first: dict[str, str] = {}
    usual = {cell: first.setdefault(label(cell), cell) for cell in dict.fromkeys(cells)}
    headers = [*map(table.header, keys)]
    if len(keys) > 1 and (len(first) > 1 or len(set(headers)) < len(keys)):
        raise rivalry(table.heading_place, "trips", headers[0], headers[-1])
    if len(first) < 2:
        names = list(first.values()) if any(first) and len(keys) == 1 else headers
        return {name: (key, np.arange(len(table))) for name, key in zip(names, keys, strict=True)}
    labels = np.array([usual[cell] for cell in cells])
    table.refuse(labels == "", f"{quoted(table.header('vehicle_class'))} is empty.")
    return {name: ("trips", np.flatnonzero(labels == name)) for name in first.values()}


def _build(table: Table, origins: Any, destinations: Any, trips: Any, rows: np.ndarray) -> Demand:
    if rows.size > errors.MAX_PAIRS:
        raise ReadError(f"{table.name} has {rows.size:,} pairs; the limit is {errors.MAX_PAIRS:,}.")
    try:
        demand = Demand(origins[rows], destinations[rows], trips[rows])
    except EntryError as error:
        raise table.error(int(rows[error.index]), error.cause) from None
    # Several rows for a pair may be trip purposes, or may have been pasted twice.
    ids, origin, destination = number_ends(demand.origins, demand.destinations)
    ordered = np.sort(keys := origin * ids.size + destination)
    if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        first, second = rows[keys == repeated[0]][:2].tolist()
        warn(
            f"{table.place(second)}: this pair is also on {table.position(first)}. The trips of "
            f"repeated pairs add up ({repeated.size:,} in all)."
        )
    return demand
