"""Which column holds what: matching a header to the fields of a table."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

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
_OF_A_PERIOD = re.compile(r"(vdf(?:cap|[a-z]+?)|restrictedturnnodes)p?(\d{1,2})")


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


def _plain(name: str) -> str:
    return name.strip().casefold()


@dataclass(frozen=True)
class Chosen:
    """What the user says about the columns."""

    names: Mapping[str, str] = field(default_factory=dict)  # A column for some of the fields.
    ignored: frozenset[str] = frozenset()
    period_number: str | None = None  # Picks among `VDF_cap1`, `VDF_cap2` and so on.


@dataclass
class Match:
    """The columns to read, by key: a field, or `field:position` for a further one that fits it.

    Columns that fit no field but may matter have the field `?`.
    """

    positions: dict[str, int] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)  # The headers of the rest.
    place: str = ""

    def rivalry(self, name: str, first: str, second: str) -> ReadError:
        return ReadError(
            f"{self.place}: the columns {quoted(first)} and {quoted(second)} could both be {name}. "
            f"Rename one of them, or choose with {option('columns')}."
        )

    def has_header(self, *names: str) -> bool:
        """Whether the table has a column with any of these normalised names."""
        return any(normalise(cell) in names for cell in (*self.headers.values(), *self.others))


def spare_field(key: str) -> str:
    """The field of a further column's key; empty for the key of a field's own column."""
    return key.rpartition(":")[0]


@dataclass(frozen=True)
class Layout:
    """The fields of one kind of table.

    Attributes:
        names: For each field, groups of normalised names, best first: `time` is the free-flow
            time only where no column is called `free_flow_time`.
        ids: The fields without which a row is not data.
        texts: The other fields that are not numbers.
        stand_ins: The fields that can take the place of a required one.
        misspelt: The fields for which a column of nearly the same name gets a warning.
        watched: Finds the columns that fit no field, but might change the result.
        mistakes: The kinds of table that users may give in place of this one.
    """

    kind: str
    required: tuple[str, ...]
    ids: tuple[str, ...]
    names: Mapping[str, tuple[str, ...]]
    texts: tuple[str, ...] = ()
    stand_ins: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    misspelt: tuple[str, ...] = ()
    watched: re.Pattern[str] | None = None
    mistakes: tuple["Layout", ...] = ()

    def only(self, fields: Iterable[str]) -> "Layout":
        return replace(self, names={name: self.names[name] for name in fields}, watched=None)

    def is_vital(self, key: str) -> bool:
        """Whether a row may not end before this column."""
        return key in self.names and key not in self.texts and not key.startswith("speed")

    def covered(self, found: Collection[str]) -> set[str]:
        """The required fields that are among `found`, or have a stand-in there."""
        options = {name: (name, *self.stand_ins.get(name, ())) for name in self.required}
        return {name for name, fields in options.items() if any(f in found for f in fields)}

    def candidates(self, header: Sequence[str], chosen: Chosen) -> dict[str, list[int]]:
        """The columns that fit each field best."""
        found, ranks = {}, {}
        for name in self.names.keys() & chosen.names.keys():
            wanted = _plain(chosen.names[name])
            found[name] = [index for index, cell in enumerate(header) if _plain(cell) == wanted]
            ranks[name] = -1
        taken = {index for indices in found.values() for index in indices}
        free = {
            index: _without_period(normalise(cell))
            for index, cell in enumerate(header)
            if index not in taken and _plain(cell) not in chosen.ignored
        }
        self._name_lettered_ends(free, found)
        for name, groups in self.names.items():
            for rank, group in enumerate(groups):
                if not found.get(name) and name not in chosen.names:
                    names = set(group.split())
                    found[name] = [index for index, cell in free.items() if cell in names]
                    ranks[name] = rank
        for name in [name for name in found if name.endswith(SIDES) and found.get(name[:-3])]:
            if ranks[name[:-3]] < ranks[name]:
                del found[name]
        return {name: found[name] for name in self.names if found.get(name)}

    def _name_lettered_ends(self, free: dict[int, str], found: Collection[str]) -> None:
        """Cube's `A` and `B` are the two nodes. Without an `A`, a `B` is BPR's."""
        usual = " ".join(self.names.get("from_node", ())).split()
        cells = list(free.values())
        if (
            usual
            and "from_node" not in found
            and {"a", "b"} <= {*cells}
            and not {*usual} & {*cells}
        ):
            free[list(free)[cells.index("a")]], free[list(free)[cells.index("b")]] = "from", "to"

    def match(self, header: Sequence[str], chosen: Chosen, place: str) -> Match:
        """The position of each field that `header` has, or an error that starts with `place`."""
        other_periods = _other_periods(header, chosen, place)
        chosen = replace(chosen, ignored=chosen.ignored | other_periods)
        found = self.candidates(header, chosen)
        self._check_kind(header, chosen, len(found), place)
        missing = [name for name in self.required if name not in self.covered(found)]
        missing += [n for n in self.names if n in chosen.names and n not in {*found, *missing}]
        if missing:
            names = " or ".join(repr(chosen.names.get(name, name)) for name in missing)
            seen = listing(cell.strip()[:40] for cell in header if cell.strip())
            raise ReadError(
                f"{place}: there is no column {names}; the columns are {seen}. Rename the column, "
                f"or name it with {option('columns')}."
            )
        match = Match(place=place)
        for name, (first, *rivals) in found.items():
            if rivals and name in self.ids:
                raise match.rivalry(name, header[first], header[rivals[0]])
            match.positions |= {name: first} | {f"{name}:{index}": index for index in rivals}
        used = set(match.positions.values())
        unused = {
            i: cell.strip() for i, cell in enumerate(header) if i not in used and cell.strip()
        }
        heeded = [cell for cell in unused.values() if _plain(cell) not in chosen.ignored]
        for index, cell in unused.items():
            if cell in heeded and self.watched and self.watched.search(_plain(cell)):
                match.positions[f"?:{index}"] = index
            else:
                match.others.append(cell)
        match.headers = {key: header[index].strip() for key, index in match.positions.items()}
        self._warn_of_near_misses(heeded, found, place)
        return match

    def _check_kind(self, header: Sequence[str], chosen: Chosen, fitting: int, place: str) -> None:
        for other in () if chosen.names else self.mistakes:
            fields = other.candidates(header, chosen)
            if len(other.covered(fields)) == len(other.required) and len(fields) > max(fitting, 2):
                cause = f"this is a {other.kind} table, not a {self.kind} table. {SWAPPED}"
                raise ReadError(f"{place}: {cause}")

    def _warn_of_near_misses(self, unused: list[str], found: Collection[str], place: str) -> None:
        """A misspelt optional column would otherwise give way to the default in silence."""
        for name in self.misspelt:
            if name in self.names and not any(key.startswith(name) for key in found):
                names = [text for text in self.names[name][0].split() if len(text) > 3]
                for cell in unused:
                    if difflib.get_close_matches(normalise(cell), names, cutoff=0.82):
                        warn(
                            f"{place}: the column {quoted(cell)} is ignored. Is it meant as {name}?"
                        )


def _without_period(name: str) -> str:
    numbered = _OF_A_PERIOD.fullmatch(name)
    return numbered[1] if numbered else name


def _other_periods(header: Sequence[str], chosen: Chosen, place: str) -> frozenset[str]:
    """The numbered columns that belong to other periods than the chosen one."""
    numbers = {
        _plain(cell): str(int(numbered[2]))
        for cell in header
        if _plain(cell) not in chosen.ignored
        and (numbered := _OF_A_PERIOD.fullmatch(normalise(cell)))
    }
    periods = sorted(set(numbers.values()), key=int)
    wanted = chosen.period_number or ""
    if len(periods) == 1 and wanted.isdigit() and wanted != periods[0]:
        warn(f"{place} has only the columns of period {periods[0]}, so those are taken.")
    if len(periods) < 2:
        return frozenset()
    if chosen.period_number not in periods:
        raise ReadError(
            f"{place}: the columns {listing(numbers)} are for the periods {', '.join(periods)}. "
            f"Choose one with {option('period', int(periods[0]))}."
        )
    note(f"{place}: the columns of period {chosen.period_number}.")
    return frozenset(cell for cell, number in numbers.items() if number != chosen.period_number)
