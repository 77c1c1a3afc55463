"""Which column holds what: the names that people and programs give to each field."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nmjax.traffic.ids import listing
from nmjax.traffic.reading.errors import ReadError, quoted, warn

_UNIT = re.compile(
    "in|per|s|sec|seconds|mins?|minutes|h|hr|hours?|day|m|km|mi|miles|ft|feet|veh|vehicles|pcu|"
    "vph|cents|eur|usd|gbp"
)


def normalise(name: str) -> str:
    """Drop case, punctuation and units: `Free-flow time (min)` becomes `freeflowtime`."""
    name = name[:200].casefold()
    if "lane" not in name:  # A capacity per lane is not the link's capacity.
        name = re.sub(r"\([^()]*\)|\[[^][]*\]", " ", name).strip() or name
    words = re.findall(r"[^\W_]+", name)
    while len(words) > 1 and _UNIT.fullmatch(words[-1]):
        words.pop()
    return "".join(words)


def _ends(stems: str) -> str:
    """Each stem alone and with the endings that name a node."""
    endings = ("", "node", "nodeid", "nodeno", "id", "zone", "zoneid", "taz", "place")
    return " ".join(stem + ending for stem in stems.split() for ending in endings)


@dataclass(frozen=True)
class Layout:
    """The fields of one kind of table.

    Each field has groups of normalised names, best first: `time` is the free-flow time only
    where no column is called `free_flow_time`.
    """

    kind: str
    required: tuple[str, ...]
    ids: tuple[str, ...]
    names: Mapping[str, tuple[str, ...]]

    def candidates(self, header: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
        """The columns that fit each field best. `chosen` gives the user's own names."""
        found = {}
        for field in self.names.keys() & chosen.keys():
            name = chosen[field].strip().casefold()
            found[field] = [i for i, cell in enumerate(header) if cell.strip().casefold() == name]
        taken = {index for indices in found.values() for index in indices}
        free = [(i, normalise(cell)) for i, cell in enumerate(header) if i not in taken]
        for field, groups in self.names.items():
            for group in groups:
                if not found.get(field) and field not in chosen:
                    names = set(group.split())
                    found[field] = [index for index, name in free if name in names]
        return {field: found[field] for field in self.names if found.get(field)}

    def match(self, header: Sequence[str], chosen: Mapping[str, str], place: str) -> dict[str, int]:
        """The position of each field that `header` has, or an error that starts with `place`."""
        found = self.candidates(header, chosen)
        for other in (LINKS, TRIPS, NODES):
            fields = other.candidates(header, {}).keys()
            if set(other.required) <= fields and len(fields) > max(len(found), 2) and not chosen:
                cause = f"this is a {other.kind} table, not a {self.kind} table. {SWAPPED}"
                raise ReadError(f"{place}: {cause}")
        wanted = [field for field in self.names if field in self.required or field in chosen]
        if missing := [field for field in wanted if field not in found]:
            names = " or ".join(repr(chosen.get(field, field)) for field in missing)
            seen = listing(cell.strip()[:40] for cell in header if cell.strip())
            raise ReadError(
                f"{place}: there is no column {names}; the columns are {seen}. Rename the column, "
                "or name it with the option `columns`."
            )
        for field, indices in found.items():
            if len(indices) > 1:
                rivals = " and ".join(quoted(header[index]) for index in indices[:2])
                raise ReadError(
                    f"{place}: the columns {rivals} could both be {field}. Rename one of them, "
                    "or choose with the option `columns`."
                )
        positions = {field: indices[0] for field, indices in found.items()}
        self._warn_of_near_misses(header, positions, place)
        return positions

    def _warn_of_near_misses(
        self, header: Sequence[str], positions: Mapping[str, int], place: str
    ) -> None:
        """A misspelt optional column would otherwise give way to the default in silence."""
        unused = [cell for index, cell in enumerate(header) if index not in positions.values()]
        for field in self.names.keys() - positions.keys():
            names = [name for name in self.names[field][0].split() if len(name) > 3]
            for cell in unused:
                if difflib.get_close_matches(normalise(cell), names, cutoff=0.82):
                    warn(f"{place}: the column {quoted(cell)} is ignored. Is it meant as {field}?")


SWAPPED = "Are the files in the right order?"

LINKS = Layout(
    "network",
    required=("from_node", "to_node", "capacity", "free_flow_time"),
    ids=("from_node", "to_node"),
    names={
        "from_node": (
            _ends("from init tail") + " anode nodea inode fnode nodefrom node1",
            _ends("source start origin") + " u i src",
        ),
        "to_node": (
            _ends("to term head") + " bnode nodeb jnode tnode nodeto node2",
            _ends("target end destination") + " v j dst dest",
        ),
        "capacity": ("capacity totalcapacity linkcapacity roadcapacity hourlycapacity", "cap"),
        "free_flow_time": (
            "freeflowtime freeflowtraveltime freetime fft fftt fftime ftime t0 vdffftt",
            "time traveltime drivingtime drivetime journeytime minutes freeflow duration",
        ),
        "b": ("b alpha bpralpha bprb vdfalpha α",),  # noqa: RUF001
        "power": ("power beta bprbeta bprpower vdfbeta exponent β",),
        "length": ("length linklength", "distance dist len km miles"),
        "toll": ("toll tolls linktoll", "charge fee"),
        "two_way": ("twoway istwoway bidirectional bothways bothdirections",),
        "one_way": ("oneway isoneway directed",),
    },
)
TRIPS = Layout(
    "demand",
    required=("origin", "destination", "trips"),
    ids=("origin", "destination"),
    names={
        "origin": (_ends("origin orig o"), _ends("from source start init") + " i src"),
        "destination": (_ends("destination dest d"), _ends("to target end term") + " j dst"),
        "trips": (
            "trips demand numberoftrips numtrips totaltrips tripcount oddemand odflow",
            "flow volume vehicles veh cars journeys count value total",
        ),
    },
)
NODES = Layout(
    "node",
    required=("node",),
    ids=("node",),
    names={
        "node": ("node nodeid nodeno", "id no n", "name place nodename"),
        "x": ("x xcoord xcoordinate", "lon lng long longitude easting east"),
        "y": ("y ycoord ycoordinate", "lat latitude northing north"),
        "through": ("through thru throughnode thrunode passthrough",),
    },
)


def check_options(
    chosen: Mapping[str, str] | None, decimal: str | None, *layouts: Layout
) -> Mapping[str, str]:
    """Check the readers' options, and return the user's own column names by field."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"The option `decimal` is {decimal!r}, but it must be '.' or ','.")
    fields = [field for layout in layouts for field in layout.names]
    if unknown := [field for field in chosen or {} if field not in fields]:
        raise ValueError(
            f"The option `columns` maps a field to the name of its column, but {unknown[0]!r} is "
            f"not one of the fields: {', '.join(fields)}."
        )
    return {field: str(name) for field, name in (chosen or {}).items()}
