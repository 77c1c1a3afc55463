"""Writing skims and demand, as OMX or as CSV with a row for each pair."""

import io
import os
from collections.abc import Iterable, Mapping, Sequence

import h5py
import numpy as np

from nmjax.traffic.demand import Demand, Traffic, VehicleClass
from nmjax.traffic.ids import find, number_ends
from nmjax.traffic.result import Assignment
from nmjax.traffic.skims import MEASURES, check_size
from nmjax.traffic.writing.files import format_of, replacing, write_csv


def write_skims(
    path: str | os.PathLike[str],
    result: Assignment,
    measures: Sequence[str] = MEASURES,
    *,
    decimal: str = ".",
) -> None:
    """Write the skims of every class. Pairs with no route have `inf`.

    Args:
        path: Ends in `.omx` for a matrix of each skim, with the lookup `zone`; or in `.csv` for
            the columns `origin`, `destination` and one for each skim.
        result: What `assign` returned.
        measures: Any of `"cost"`, `"time"`, `"distance"` and `"toll"`. These are the skims' names;
            with several classes, each has its class in front, as in `car_time`.
        decimal: As for `write_flows`.
    """
    suffix, zones = matrix_format(path, "skims", result.class_trips), result.zones
    prefixes = {name: f"{name}_" * (len(result.class_trips) > 1) for name in result.class_trips}
    skims = (
        (prefix + measure, result.skim(measure, vehicle_class=name))
        for name, prefix in prefixes.items()
        for measure in ([measures] if isinstance(measures, str) else dict.fromkeys(measures))
    )
    if suffix == ".omx":
        _write_omx(path, zones, skims)
    else:
        ends = {"origin": np.repeat(zones, zones.size), "destination": np.tile(zones, zones.size)}
        write_csv(path, ends | {name: matrix.ravel() for name, matrix in skims}, decimal)


def write_demand(path: str | os.PathLike[str], demand: Traffic, *, decimal: str = ".") -> None:
    """Write trips so that `read_demand`, or for several classes `read_classes`, reads them back.

    Args:
        path: Ends in `.omx` for a matrix of each class, or in `.csv` for the columns `origin`,
            `destination` and `trips`, and `class` if `demand` is a dict.
        demand: As for `assign`. Only the trips are written, not a class's other values.
        decimal: As for `write_flows`.
    """
    given = demand if isinstance(demand, Mapping) else {"trips": demand}
    demands = {n: d.demand if isinstance(d, VehicleClass) else d for n, d in given.items()}
    if not (demands and all(isinstance(each, Demand) for each in demands.values())):
        raise TypeError(f"Expected a Demand or a dict of vehicle classes, not {demand!r:.60}.")
    origins, destinations, trips = (
        np.concatenate([getattr(each, name) for each in demands.values()])
        for name in ("origins", "destinations", "trips")
    )
    if matrix_format(path, "trips", demands) == ".csv":
        columns = {"origin": origins, "destination": destinations, "trips": trips}
        if isinstance(demand, Mapping):
            sizes = [each.num_pairs for each in demands.values()]
            columns["class"] = np.repeat(np.array(list(demands), dtype=object), sizes)
        write_csv(path, columns, decimal)
        return
    zones = number_ends(origins, destinations)[0]
    check_size(zones.size)

    def matrix(each: Demand) -> np.ndarray:
        cells = find(zones, each.origins) * zones.size + find(zones, each.destinations)
        return np.bincount(cells, each.trips, zones.size**2).reshape(zones.size, -1) * 1.0

    _write_omx(path, zones, ((name, matrix(each)) for name, each in demands.items()))


def matrix_format(path: str | os.PathLike[str], what: str, classes: Iterable[str]) -> str:
    """Return `.csv` or `.omx`, or raise whatever would stop such a file from being written."""
    suffix = format_of(path, what, [".csv", ".omx"])
    if suffix == ".omx":
        for name in classes:
            if "/" in name or "\0" in name or name in ("", "."):
                raise ValueError(f"Cannot write {path}: OMX cannot name a matrix {name!r}.")
    return suffix


def _write_omx(
    path: str | os.PathLike[str], zones: np.ndarray, matrices: Iterable[tuple[str, np.ndarray]]
) -> None:
    if zones.size == 0:
        raise ValueError(f"Cannot write {path}: there are no zones.")
    if zones.dtype == object:
        ids = np.array([zone.encode() for zone in zones])
    else:
        ids = zones.astype(np.int32) if np.array_equal(zones.astype(np.int32), zones) else zones
    # In memory first: HDF5 does not recover from a failed write.
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["OMX_CREATED_WITH"] = np.bytes_("nmjax")
        file.attrs["SHAPE"] = np.array([zones.size] * 2, np.int32)
        file["lookup/zone"] = ids
        data = file.create_group("data")
        for name, matrix in matrices:
            data.create_dataset(
                name, data=matrix, compression="gzip", compression_opts=1, shuffle=True
            )
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())
