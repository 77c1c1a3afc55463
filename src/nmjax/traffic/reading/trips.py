"""From a table or a matrix of trips to a `Demand`, or to one for each vehicle class."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from nmjax.traffic.demand import Demand, VehicleClass
from nmjax.traffic.ids import listing
from nmjax.traffic.leaves import EntryError
from nmjax.traffic.options import option, speaks_python
from nmjax.traffic.reading import delimited, errors, matrix, omx, tntp, unused
from nmjax.traffic.reading.columns import normalise
from nmjax.traffic.reading.errors import ReadError, note, quoted, warn
from nmjax.traffic.reading.layouts import TRIP_WORDS, TRIPS
from nmjax.traffic.reading.request import Request, is_path, make_request
from nmjax.traffic.reading.source import Source, decode, load_bytes, starts_with
from nmjax.traffic.reading.table import Table
from nmjax.traffic.uses import CAR, label

# Given where the sets of trips are and their names, it returns the names of those to read.
Picker = Callable[[str, list[str]], list[str]]

# The golden ratio in 64 bits, which folds two ids into one key with next to no collisions.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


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
    request = make_request([TRIPS], columns, ignore, decimal, encoding, period)
    [demand] = read_trips(path, request, pick_named(matrix), lookup).values()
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
    request = make_request([TRIPS], columns, ignore, decimal, encoding, period)
    demands = read_trips(path, request, pick_all, lookup)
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


def read_trips(given: Any, request: Request, pick: Picker, lookup: str | None) -> dict[str, Demand]:
    """The sets of trips that `pick` chooses. One that has no name in its file is that of cars."""
    if not is_path(given):
        return _from_rows(request.table(given, TRIPS, errors.MAX_PAIRS), request, pick)
    name, file = os.fspath(given), Path(given).expanduser()
    content: Path | bytes = file
    if not starts_with(file, omx.SIGNATURE):
        name, content = load_bytes(given, TRIPS.kind)
    if isinstance(content, Path) or content.startswith(omx.SIGNATURE):
        _note_lack_of_periods(name, request)
        return omx.read_matrices(content, name, lambda names: pick(name, names), lookup)
    source = decode(name, content, request.encoding)
    del content
    if tntp.is_tntp(source):
        demand = _from_tntp(source, request)
    else:
        _, named = delimited.find_header(source, TRIPS, request.about(TRIPS))
        is_table = named == len(TRIPS.required) or request.about(TRIPS).names
        if is_table or not (found := matrix.find_header(source)):
            return _from_rows(request.table(source, TRIPS, errors.MAX_PAIRS), request, pick)
        _check_size(source)
        table, origins, destinations, trips = matrix.read_matrix(source, *found, request.decimal)
        demand = _build(table, origins, destinations, trips, np.flatnonzero(trips))
        note(f"{name}: a matrix with a row for each origin.")
    _note_lack_of_periods(name, request)
    return dict.fromkeys(pick(name, [CAR]), demand)


def _note_lack_of_periods(name: str, request: Request) -> None:
    if request.period is not None:
        note(f"{name} names no periods, so all its trips are taken.")


def _check_size(source: Source) -> None:
    """Refuse a matrix or a TNTP file with too many trips, before it is split into cells."""
    if len(source.text) <= 2 * errors.MAX_PAIRS:
        return
    count, is_tntp = 0, tntp.is_tntp(source)
    for block in source.blocks():
        # Without zeros and marks, each number other than 0 is one run of digits.
        digits = np.frombuffer(block.encode().translate(None, b"0."), np.uint8) - np.uint8(48) < 10
        runs = int(np.count_nonzero(digits[1:] & ~digits[:-1]))
        count += runs - block.count(":" if is_tntp else "\n")
        if count > errors.MAX_PAIRS + len(source.text) ** 0.5:
            raise ReadError(f"{source.name} has more pairs than the limit of {errors.MAX_PAIRS:,}.")


def _from_tntp(source: Source, request: Request) -> Demand:
    tags = tntp.read_tags(source)
    _check_size(source)
    table = request.table(tntp.read_trips(source, tags), TRIPS, errors.MAX_PAIRS)
    origins, destinations = table.ids(*TRIPS.ids, whole=True)
    trips = table.numbers("trips")
    rows = np.flatnonzero(trips)
    demand = _build(table, origins, destinations, trips, rows)
    _warn_of_repeats(table, demand, rows)
    # The declared total is that before scaling.
    tntp.check_total(source, tags, float(demand.trips.sum()))
    names = "DEMAND MULTIPLIER", "TOLL FACTOR", "DISTANCE FACTOR"
    own = {name: float(tags[name].value) for name in names if name in tags}
    stated = "".join(f"; the {name.lower()} is {value:g}" for name, value in own.items())
    note(f"{source.name}: TNTP trips{stated}.")
    if not own:
        return demand
    return demand.replace(
        trips=demand.trips * own.get("DEMAND MULTIPLIER", 1.0),
        toll_factor=own.get("TOLL FACTOR"),
        distance_factor=own.get("DISTANCE FACTOR"),
    )


def _from_rows(table: Table, request: Request, pick: Picker) -> dict[str, Demand]:
    if "period" not in table.columns:
        _note_lack_of_periods(table.name, request)
    origins, destinations = table.ids(*TRIPS.ids)
    # Path4GMNS leaves the volume empty where there are no trips.
    blank = 0.0 if normalise(table.header("origin")) == "ozoneid" else None
    sets = _sets_of_trips(table, request)
    demands = {}
    for name in pick(table.name, list(sets)):
        key, rows = sets[name]
        trips = table.numbers(key, blank=blank)
        demands[name] = _build(table, origins, destinations, trips, rows)
        _warn_of_repeats(table, demands[name], rows)
    keys = [sets[name][0] for name in demands]
    table.note_columns("trips", ["trips"] * (set(keys) != {"trips"}), keys)
    if len(sets) > 1:
        note(f"{table.name}: of {listing(sets)}, the trips are {listing(demands)}.")
    return demands


def _sets_of_trips(table: Table, request: Request) -> dict[str, tuple[str, np.ndarray]]:
    """The column and the rows of each set, by its name."""
    keys = ["trips", *([] if "trips" in request.chosen.names else _further_trips(table))]
    labels = _class_names(table) if "vehicle_class" in table.columns else None
    names = [] if labels is None else list(dict.fromkeys(labels.tolist()))
    if len(names) < 2:
        name = names[0] if names and names[0] and len(keys) == 1 else None
        sets = {name or table.header(key): (key, np.arange(len(table))) for key in keys}
        if len(sets) < len(keys):
            raise table.match.rivalry("trips", table.header(keys[0]), table.header(keys[-1]))
        return sets
    if len(keys) > 1:
        raise table.match.rivalry("trips", table.header(keys[0]), table.header(keys[1]))
    if "" in names:
        row = int(np.argmax(labels == ""))
        raise table.error(row, f"{quoted(table.header('vehicle_class'))} is empty.")
    return {name: ("trips", np.flatnonzero(labels == name)) for name in names}


def _class_names(table: Table) -> np.ndarray:
    """Each row's class, as it is first spelt."""
    cells, first = table.texts("vehicle_class"), dict[str, str]()
    usual = {cell: first.setdefault(label(cell), cell) for cell in dict.fromkeys(cells)}
    return np.array([usual[cell] for cell in cells])


def _further_trips(table: Table) -> list[str]:
    """The keys of the other columns of trips. Numbers under an unknown name get a warning."""

    def has_numbers(key: str) -> bool:
        return any(isinstance(value, Decimal) for value in table.values_of(key) - {Decimal(0)})

    named = [key for key in table.spare(None) if TRIP_WORDS.search(table.header(key).casefold())]
    others = [key for key in unused.telling(table) if key not in named]
    unused.warn_of(table, filter(has_numbers, others))
    return [*filter(has_numbers, table.spare("trips") + named)]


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
