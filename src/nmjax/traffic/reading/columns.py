"""Which column holds what: matching a header to the fields of a table."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from nmjax.traffic.ids import listing
from nmjax.traffic.options import option
from nmjax.traffic.reading.errors import ReadError, note, quoted, warn

SWAPPED = "Are the files in the right order?"
SIDES = ("_ab", "_ba")
_UNIT = re.compile(
    "in|per|s|sec|seconds|mins?|minutes|h|hr|hours?|day|m|km|mi|miles|ft|feet|veh|vehicles|pcu|"
    "vph|cents|eur|usd|gbp|mph|kmh|kph|kmph|metres|meters"
)
_PER_LANE = re.compile(r"(v|pcu?|pce)phpl|(per|/)[ _]?(lane|ln)|^lane[ _]?(?=cap)", re.IGNORECASE)
_OF_A_PERIOD = re.compile(r"^(vdf(?:cap|[a-z]+?)|restrictedturnnodes)p?(\d{1,2})$")


def is_per_lane(name: str) -> bool:
    return "cap" in name.casefold() and bool(_PER_LANE.search(name.strip()))


def normalise(name: str) -> str:
    """Drop case, punctuation and units: `Free-flow time (min)` becomes `freeflowtime`."""
    name = name[:200].casefold()
    if is_per_lane(name):
        return re.sub("cap(acity)?", "capacityperlane", normalise(_PER_LANE.sub("", name.strip())))
    name = re.sub(r"\([^()]*\)|\[[^][]*\]", " ", name).strip() or name
    words = re.findall(r"[^\W_]+", name)
    while len(words) > 1 and _UNIT.fullmatch(words[-1]):
        words.pop()
    return "".join(words)


def rivalry(place: str, name: str, first: str, second: str) -> ReadError:
    return ReadError(
        f"{place}: the columns {quoted(first)} and {quoted(second)} could both be {name}. "
        f"Rename one of them, or choose with {option('columns')}."
    )


class Chosen(NamedTuple):
    """What the user says about the columns."""

    names: Mapping[str, str] = {}  # A column for some of the fields.
    ignored: frozenset[str] = frozenset()
    period_number: str | None = None  # Picks among `VDF_cap1`, `VDF_cap2` and so on.


class Layout(NamedTuple):
    """The fields of one kind of table."""

    kind: str
    required: str  # Fields, each with any that can stand in for it: "penalty|banned".
    ids: tuple[str, ...]  # The fields without which a row is not data.
    # For each field, groups of normalised names, best first: `time` is the free-flow time only
    # where no column is called `free_flow_time`.
    names: Mapping[str, str]
    texts: str = ""  # The other fields that are not numbers.
    watched: str = "$^"  # Finds further columns that might change the result, whatever they hold.
    harmless: str = ""  # Finds those that cannot, even if they hold numbers.
    mistakes: tuple["Layout", ...] = ()  # The kinds of table that users may give in its place.

    def only(self, fields: str) -> "Layout":
        names = {name: self.names[name] for name in fields.split()}
        return Layout(self.kind, self.required, self.ids, names)

    def missing(self, found: Collection[str]) -> list[str]:
        """The required fields that are not among `found`, and have no stand-in there."""
        options = (each.split("|") for each in self.required.split())
        return [fields[0] for fields in options if not any(name in found for name in fields)]

    def candidates(self, header: Sequence[str], chosen: Chosen) -> dict[str, list[int]]:
        """The columns that fit each field best."""
        plain, found, ranks = [cell.strip().casefold() for cell in header], {}, {}
        for name in self.names.keys() & chosen.names.keys():
            wanted = chosen.names[name].strip().casefold()
            found[name], ranks[name] = [i for i, cell in enumerate(plain) if cell == wanted], -1
        taken = {plain[index] for indices in found.values() for index in indices} | chosen.ignored
        free = [_OF_A_PERIOD.sub(r"\1", normalise(cell)) * (cell not in taken) for cell in plain]
        # Cube's `A` and `B` are the two nodes. Without an `A`, a `B` is BPR's.
        usual = self.names.get("from_node", "").split() if "from_node" not in found else []
        if usual and {"a", "b"} <= {*free} and not {*usual} & {*free}:
            free[free.index("a")], free[free.index("b")] = "from", "to"
        for name in self.names.keys() - found.keys():
            groups = map(str.split, self.names[name].split(" | "))
            fits = [[index for index, cell in enumerate(free) if cell in own] for own in groups]
            ranks[name], found[name] = next((f for f in enumerate(fits) if f[1]), (0, []))
        for name in [key for key in found if key.endswith(SIDES) and found.get(key[:-3])]:
            found[name] *= ranks[name] <= ranks[name[:-3]]
        return {name: found[name] for name in self.names if found[name]}

    def match(self, header: Sequence[str], chosen: Chosen, place: str) -> dict[str, int]:
        """The position of each column to read, by its key; or an error that starts with `place`.

        A key is a field, or `field:position` for a further column that fits it. Columns that fit
        no field but may matter have the field `?`.
        """
        chosen = chosen._replace(ignored=chosen.ignored | _other_periods(header, chosen, place))
        found, own = self.candidates(header, chosen), self.names.keys() & chosen.names.keys()
        for other in () if own else self.mistakes:
            fields = other.candidates(header, chosen._replace(names={}))
            if not other.missing(fields) and len(fields) > max(len(found), 2):
                cause = f"this is a {other.kind} table, not a {self.kind} table. {SWAPPED}"
                raise ReadError(f"{place}: {cause}")
        if missing := dict.fromkeys([*self.missing(found), *(own - found.keys())]):
            names = " or ".join(repr(chosen.names.get(name, name)) for name in missing)
            seen = listing(cell.strip()[:40] for cell in header if cell.strip())
            raise ReadError(
                f"{place}: there is no column {names}; the columns are {seen}. Rename the column, "
                f"or name it with {option('columns')}."
            )
        positions: dict[str, int] = {}
        for name, (first, *rivals) in found.items():
            if rivals and name in self.ids:
                raise rivalry(place, name, header[first], header[rivals[0]])
            positions |= {name: first} | {f"{name}:{index}": index for index in rivals}
        for index, cell in enumerate(cell.strip().casefold() for cell in header):
            may_matter = re.search(self.watched, cell) or not re.search(self.harmless, cell)
            if may_matter and cell not in {"", *chosen.ignored} and index not in positions.values():
                positions[f"?:{index}"] = index
        return positions


def _other_periods(header: Sequence[str], chosen: Chosen, place: str) -> frozenset[str]:
    """The numbered columns that belong to other periods than the chosen one."""
    cells = [cell.strip().casefold() for cell in header]
    found = {c: _OF_A_PERIOD.match(normalise(c)) for c in cells if c not in chosen.ignored}
    numbers = {cell: str(int(numbered[2])) for cell, numbered in found.items() if numbered}
    periods, wanted = sorted(set(numbers.values()), key=int), chosen.period_number or ""
    if len(periods) == 1 and wanted.isdigit() and wanted != periods[0]:
        warn(f"{place} has only the columns of period {periods[0]}, so those are taken.")
    if len(periods) < 2:
        return frozenset()
    if wanted not in periods:
        raise ReadError(
            f"{place}: the columns {listing(numbers)} are for the periods {', '.join(periods)}. "
            f"Choose one with {option('period', int(periods[0]))}."
        )
    note(f"{place}: the columns of period {wanted}.")
    return frozenset(cell for cell, number in numbers.items() if number != wanted)
