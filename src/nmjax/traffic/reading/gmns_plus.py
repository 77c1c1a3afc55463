"""The `mode_type.csv` that goes with GMNS_Plus: a row for each class, with its file of demand."""

from pathlib import Path

import numpy as np

from nmjax.traffic.options import option
from nmjax.traffic.reading import errors, unused
from nmjax.traffic.reading.errors import note
from nmjax.traffic.reading.folder import ClassSettings, DemandFile, Folder
from nmjax.traffic.reading.layouts import CLASSES
from nmjax.traffic.reading.request import Request
from nmjax.traffic.reading.table import Table
from nmjax.traffic.uses import usual_name


def read_mode_types(
    folder: Folder, path: Path, request: Request, has_demand: bool
) -> tuple[dict[str, ClassSettings], list[DemandFile]]:
    """The classes and their files. GMNS's `use_definition.csv` is such a table, without files."""
    table = request.table(path, CLASSES, errors.MAX_SETTINGS)
    table.note_columns("classes")
    unused.warn_of(table, unused.telling(table))
    names, pce, value_of_time = table.texts("name"), _numbers(table, "pce"), _numbers(table, "vot")
    classes = {
        usual_name(name): ClassSettings(units or 1.0, 60 / value if value else None)
        for name, units, value in zip(names, pce, value_of_time, strict=True)
    }
    if any(value_of_time):
        note(f"{table.name}: a unit of toll is worth 60 / vot minutes.")
    demands = []
    for row, name in enumerate([] if has_demand else table.texts("demand_file")):
        if name and folder.path(name) is None:
            cure = f"Add it, or leave this table out with {option('ignore', [path.name])}."
            raise table.error(row, f"the project has no file {name!r}. {cure}")
        demands += [DemandFile(folder.path(name), names[row])] if name else []
    return classes, demands


def _numbers(table: Table, field: str) -> list[float]:
    """0 where a value is not stated."""
    values = table.numbers(field, blank=0.0) if field in table.columns else np.zeros(len(table))
    for row in np.flatnonzero((values < 0) | np.isinf(values))[:1].tolist():
        raise table.error(row, f"{field} is {values[row]:g}, but it must be a number from 0 up.")
    return values.tolist()
