"""All that is known of what to read: the user's options, and what a project adds to them."""

import codecs
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, NamedTuple

from nmjax.traffic.options import option
from nmjax.traffic.reading.columns import SIDES, Chosen, Layout
from nmjax.traffic.reading.layouts import LINK_NUMBERS
from nmjax.traffic.reading.source import decode, unpack


class DemandFile(NamedTuple):
    path: Any
    vehicle_class: str | None = None


@dataclass
class Request:
    """Up to `links`, the fields are the arguments of `read_project`."""

    nodes: Any = None
    turns: Any = None
    toll_factor: float | None = None
    distance_factor: float | None = None
    ban_unlisted_turns: bool = False
    two_way: bool | None = None
    closed_zones: bool | None = None
    centroids: bool | None = None
    capacity_per_lane: bool | None = None
    period_hours: float | None = None
    length_unit: str | None = None
    speed_unit: str | None = None
    time_unit: str | None = None
    delay_function: str | None = None
    b: float | None = None
    power: float | None = None
    defaults: Mapping[str, float] = field(default_factory=dict)
    period: str | None = None
    lookup: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    links: Any = None  # Like `nodes` and `turns`, a path, a data frame or a `Table`.
    chosen: Chosen = field(default_factory=Chosen)
    demands: list[DemandFile] = field(default_factory=list)
    files: list[Any] = field(default_factory=list)  # Any others that are read.
    # The pce and the toll factor of each class, by its `usual_name`.
    classes: dict[str, tuple[float, float | None]] = field(default_factory=dict)
    has_class_factors: bool = False  # Whether tolls may count through a class's own factor.
    use_groups: dict[str, str] = field(default_factory=dict)
    project_units: tuple[str | None, str | None] = None, None  # Of length and of speed.
    project_hours: float = 1.0  # The length of its period.
    is_aequilibrae: bool = False
    ban_u_turns: bool = False  # Those that `turns` does not list.
    crs: str | None = None

    def load(self, given: Any, kind: str) -> Any:
        """The `Source` of a path. Anything else is returned as it is."""
        return decode(*unpack(given, kind), self.encoding) if is_path(given) else given


def make_request(layouts: Iterable[Layout], arguments: Mapping[str, Any]) -> Request:
    """Check and take a reader's `arguments`."""
    given = {own.name: arguments.get(own.name) for own in fields(Request)}
    request = Request(**{name: value for name, value in given.items() if value is not None})
    if request.decimal not in (None, ".", ","):
        raise ValueError(f"{option('decimal')} is {request.decimal!r}, but it must be '.' or ','.")
    try:
        request.encoding = (encoding := request.encoding) and codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"{option('encoding')} is {encoding!r}, which is unknown.") from None
    if not (request.period_hours is None or 0 < request.period_hours < 1e9):
        raise ValueError(f"{option('period_hours')} must be above 0, not {request.period_hours}.")
    for name, value in request.defaults.items():
        if name not in LINK_NUMBERS or not isinstance(value, Real) or value != value:
            cure = f"{option('defaults')} gives a number for some of {', '.join(LINK_NUMBERS)}"
            raise ValueError(f"{cure}; not {value!r} for {name!r}.")
    names = {field: str(name) for field, name in (arguments["columns"] or {}).items()}
    known = dict.fromkeys(field for layout in layouts for field in layout.names)
    for unknown in names.keys() - known:
        raise ValueError(
            f"{option('columns')} maps a field to the name of its column, but {unknown!r} is not "
            f"one of the fields: {', '.join(name for name in known if not name.endswith(SIDES))}."
        )
    ignore = [arguments["ignore"]] if isinstance(arguments["ignore"], str) else arguments["ignore"]
    request.period = None if request.period is None else str(request.period).strip()
    ignored = frozenset(str(cell).strip().casefold() for cell in ignore or ())
    request.chosen = Chosen(names, ignored, request.period)
    return request


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)
