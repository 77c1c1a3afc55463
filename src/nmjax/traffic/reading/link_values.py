"""What the columns of a link table say of each link's capacity, time, delay and users."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from nmjax.traffic import delays, uses
from nmjax.traffic.ids import listing
from nmjax.traffic.options import option
from nmjax.traffic.reading import units
from nmjax.traffic.reading.columns import SIDES, is_per_lane, normalise
from nmjax.traffic.reading.directions import Sides
from nmjax.traffic.reading.errors import ReadError, note, quoted, warn
from nmjax.traffic.reading.layouts import LINK_NUMBERS
from nmjax.traffic.reading.table import Table
from nmjax.traffic.reading.units import Units

# What Path4GMNS puts into blank cells.
_GMNS_LANE_CAPACITY, _GMNS_SPEED = 1999.0, 60.0
_BPR_B, _BPR_POWER, _CONICAL_ALPHA = 0.15, 4.0, 4.0


@dataclass(frozen=True)
class Meaning:
    """What the user, or the rest of a project, says about a link table."""

    units: Units = Units()
    usual_units: Units = Units()  # Of the format, for what neither they nor the header state.
    capacity_per_lane: bool | None = None
    delay_function: str | None = None
    b: float | None = None
    power: float | None = None
    defaults: Mapping[str, float] | None = None  # For empty cells.
    use_groups: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in (self.defaults or {}).items():
            if name not in LINK_NUMBERS or not isinstance(value, Real) or np.isnan(float(value)):
                raise ValueError(
                    f"{option('defaults')} gives a number for some of {', '.join(LINK_NUMBERS)}; "
                    f"not {value!r} for {name!r}."
                )


class LinkValues:
    """Reads one value for each one-way link. Missing ones are NaN until they are settled."""

    def __init__(self, table: Table, sides: Sides, meaning: Meaning) -> None:
        self._table, self._sides, self._meaning = table, sides, meaning
        self._is_gmns = normalise(table.header("from_node")) == "fromnodeid"
        self._closed = np.zeros(sides.rows.size, bool)
        self._uses = self._listed_uses()
        listed = uses.as_uses(self._uses, len(self._uses))
        self._is_road = ~self._closed if listed is None else listed.motorised()
        self.uses_speed = False
        self.time_unit = units.unit_in(self._header("free_flow_time"), units.TIMES) or "min"

    def read(self, ends: np.ndarray | None) -> dict[str, Any]:
        """Arguments for `Network`. `ends` has the coordinates of each link's two nodes."""
        length = self._column("length")
        time = self._time(length, ends)
        names, b, power = self._delay()
        capacity = self._capacity(time, b)
        closed = self._closed
        if closed.any():
            note(f"{self._table.name}: {closed.sum():,} links are closed to all traffic.")
        return {
            "capacity": np.where(closed & ~(capacity > 0), 0.0, capacity),
            "free_flow_time": np.where(closed & ~np.isfinite(time), 0.0, time),
            "b": np.where(closed & ~(capacity > 0), 0.0, b),
            "power": power,
            "length": _filled(length, 0.0),
            "toll": _filled(self._column("toll"), 0.0),
            "delay_function": np.where(closed & ~(capacity > 0), "bpr", names),
            "allowed_uses": np.where(closed, uses.NOBODY, np.array(self._uses, dtype=object)),
        }

    def _keys(self, name: str) -> list[str]:
        return [key for key in (name, *(name + s for s in SIDES)) if key in self._table.columns]

    def _header(self, name: str) -> str:
        return self._table.header((self._keys(name) or [name])[0])

    def _column(self, name: str) -> np.ndarray:
        table = self._table
        plain, *sided = (
            table.numbers(key, blank=np.nan)
            if key in table.columns
            else np.full(len(table), np.nan)
            for key in (name, *(name + side for side in SIDES))
        )
        values = _filled(self._sides.pick(*sided), plain[self._sides.rows])
        return _filled(values, (self._meaning.defaults or {}).get(name, np.nan))

    def _error(self, links: np.ndarray, cause: str) -> None:
        """Raise for the first of some links, if there is one."""
        for link in np.flatnonzero(links)[:1]:
            raise self._table.error(int(self._sides.rows[link]), cause)

    def _warn(self, links: np.ndarray, what: str) -> None:
        for link in np.flatnonzero(links)[:1]:
            place = self._table.place(int(self._sides.rows[link]))
            warn(f"{place}: {what} (links in all: {links.sum():,}).")

    def _warn_of_guess(self, links: np.ndarray, name: str, value: float) -> None:
        unless = f"unless {option('defaults')} gives another"
        self._warn(links, f"the {name} is empty, and is taken as {value:g} {unless}")

    def _require(self, values: np.ndarray, name: str) -> None:
        """Roads need the value. Other paths are closed for want of it."""
        is_missing = np.isnan(values) & ~self._closed
        sided = " for this direction" * (self._keys(name) not in ([name], []))
        self._error(is_missing & self._is_road, f"{name} is empty{sided}. {_fill_in()}")
        self._closed |= is_missing

    def _listed_uses(self) -> list[str]:
        cells = self._table.texts("allowed_uses")
        is_lettered = normalise(self._table.header("allowed_uses")) == "modes" and not any(
            (uses.parse(cell) & (uses.FAMILIAR - {cell}) and len(cell) > 2)
            or cell.casefold() == "all"
            for cell in set(cells)
        )
        lists = {
            cell: uses.expanded(",".join(cell) if is_lettered else cell, self._meaning.use_groups)
            for cell in set(cells)
        }
        return [lists[cells[row]] for row in self._sides.rows.tolist()]

    def _time(self, length: np.ndarray, ends: np.ndarray | None) -> np.ndarray:
        time = self._column("free_flow_time")
        # A road with no capacity needs no time either. The capacity closes it.
        time[np.isnan(time) & (self._column("capacity") == 0) & (not self._keys("speed"))] = 0.0
        unknown = np.isnan(time)
        if unknown.any() and self._keys("speed") and self._keys("length"):
            speed = self._column("speed")
            if self._is_gmns:
                guessed = unknown & np.isnan(speed) & self._is_road
                self._warn_of_guess(guessed, "speed", _GMNS_SPEED)
                speed[guessed] = _GMNS_SPEED
            self._error(unknown & (speed < 0), "the speed is negative.")
            self._warn(unknown & (speed == 0) & self._is_road, "a speed of 0 closes the link")
            found = self._units(length)
            per_minute = units.TIMES["min"] / units.TIMES[self.time_unit]
            time = np.where(unknown, per_minute * units.minutes(length, speed, found), time)
            note(
                f"{self._table.name}: times in {self.time_unit} come from lengths in "
                f"{found.length} and speeds in {found.speed}."
            )
            length = np.where(unknown, length, np.nan)
            units.warn_if_implausible(self._table.name, length, speed, found, ends)
            self.uses_speed = True
            cause = f"there is no time, nor a length and a speed. {_fill_in()}"
            self._error(np.isnan(time) & self._is_road, cause)
        elif not self._keys("free_flow_time"):
            raise ReadError(f"{self._table.name} has speeds, but no column of lengths or of times.")
        self._require(time, "free_flow_time")
        self._closed |= time == np.inf
        return time

    def _units(self, length: np.ndarray) -> Units:
        match = self._table.match
        headed = Units(
            units.unit_in(self._header("length"), units.LENGTHS),
            units.unit_in(self._header("speed"), units.SPEEDS),
        )
        found = self._meaning.units.before(headed).before(self._meaning.usual_units)
        if self._is_gmns:
            # osm2gmns and GMNS_Plus write metres. Path4GMNS's copies of their files have miles.
            is_theirs = match.has_header("osmwayid", "frombiway", "vdflength")
            is_metric = is_theirs and np.median(length[length > 0].tolist() or [0]) > 5
            is_metric = found.length in ("m", "km") if found.length else is_metric
            found = found.before(Units("m", "km/h") if is_metric else Units("mi", "mph"))
        if None in found:
            raise ReadError(
                f"{self._table.name}: times must come from {quoted(self._header('length'))} and "
                f"{quoted(self._header('speed'))}, whose units are not stated. Give them with "
                f"{option('length_unit')} and {option('speed_unit')}."
            )
        return found

    def _capacity(self, time: np.ndarray, b: np.ndarray) -> np.ndarray:
        capacity, total = self._column("capacity"), self._column("total_capacity")
        needed = np.isnan(total) & ~self._closed
        if self._is_gmns:
            guessed = needed & np.isnan(capacity) & self._is_road
            self._warn_of_guess(guessed, "capacity", _GMNS_LANE_CAPACITY)
            capacity[guessed] = _GMNS_LANE_CAPACITY
        if needed.any() and self._is_per_lane():
            lanes = self._column("lanes")
            self._error(needed & (lanes < 0), "the number of lanes is negative.")
            capacity = capacity * _filled(lanes, 1.0)
            blank = np.count_nonzero(np.isnan(lanes) & needed & self._is_road)
            unstated = f", and {blank:,} links with no number of lanes have one" * bool(blank)
            note(f"{self._table.name}: {quoted(self._header('capacity'))} is per lane{unstated}.")
        elif self._keys("lanes"):
            header = self._header("capacity" if needed.any() else "total_capacity")
            note(f"{self._table.name}: {quoted(header)} is for all lanes together.")
        capacity = _filled(total, capacity) * _filled(self._column("peak_load_factor"), 1.0)
        self._require(capacity, "capacity")
        # Elsewhere a capacity of 0 is more likely a slip, which `Network` points out.
        shut = (capacity == 0) & (b > 0) & (self._is_gmns | (time == 0) | ~self._is_road)
        self._warn(shut & self._is_road & ~self._closed, "a capacity of 0 closes the link")
        self._closed |= shut
        return capacity

    def _is_per_lane(self) -> bool:
        header, stated = self._header("capacity"), self._meaning.capacity_per_lane
        if stated is None and is_per_lane(header):
            stated = True
        if stated and not self._keys("lanes"):
            raise ReadError(
                f"{self._table.name}: {quoted(header)} is per lane, but no column gives the lanes. "
                f"Name one with {option('columns')}, or pass {option('capacity_per_lane', False)}."
            )
        if stated is not None:
            return stated
        if not self._keys("lanes") or normalise(header).startswith(("total", "link", "road")):
            return False
        has_several = any(self._table.values_of(key) - {Decimal(1)} for key in self._keys("lanes"))
        # AequilibraE's capacities are totals, as are those of tables that follow no standard.
        if has_several and not self._is_gmns and not self._table.match.has_header("modes"):
            warn(
                f"{self._table.name}: {quoted(header)} is taken as that of all lanes together, and "
                f"{quoted(self._header('lanes'))} is not used. Confirm that with "
                f"{option('capacity_per_lane', False)}, or multiply them with "
                f"{option('capacity_per_lane', True)}."
            )
        return self._is_gmns

    def _delay(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The name and the two parameters of each link's delay function."""
        meaning, names = self._meaning, self._delay_names()
        is_conical, is_bpr = names == "conical", names == "bpr"

        def parameter(
            name: str, given: float | None, usual: np.ndarray, column: bool
        ) -> np.ndarray:
            if given is not None:
                return np.full(names.size, float(given))
            values = self._column(name) if column else np.full(names.size, np.nan)
            if self._is_gmns or not (column and self._keys(name)):
                values = _filled(values, usual)
            values = _filled(
                values, np.where(is_conical | ~self._is_road | self._closed, usual, np.nan)
            )
            self._require(values, name)
            return _filled(values, 0.0)

        usual = np.select([is_bpr, is_conical], [_BPR_B, _CONICAL_ALPHA], np.nan)
        b = parameter("b", meaning.b, usual, column=True)
        with np.errstate(divide="ignore"):
            beta = np.where(b > 1, delays.conical_beta(b), 1.0)
        usual = np.select([is_bpr, is_conical], [_BPR_POWER, beta], np.nan)
        # A file's beta does not fit another alpha.
        is_refitted = meaning.b is not None and bool(is_conical.all())
        return names, b, parameter("power", meaning.power, usual, column=not is_refitted)

    def _delay_names(self) -> np.ndarray:
        table, given = self._table, self._meaning.delay_function
        cells = [given] * len(table) if given else table.texts("delay_function")
        names = {}
        for cell in dict.fromkeys(cells):
            try:
                kinds = delays.as_kinds(cell or "bpr", 1)
            except ValueError as error:
                if given:
                    raise
                cure = f"Rename it, or give one for all links with {option('delay_function')}."
                raise table.error(cells.index(cell), f"{error} {cure}") from None
            names[cell] = delays.NAMES[0 if kinds is None else kinds[0]]
        if set(names.values()) != {"bpr"}:
            note(f"{table.name}: the delay functions are {listing(sorted(set(names.values())))}.")
        return np.array([names[cell] for cell in cells])[self._sides.rows]


def _fill_in() -> str:
    return f"Fill in the cell, or all empty ones with {option('defaults')}."


def _filled(values: np.ndarray, default: Any) -> np.ndarray:
    return np.where(np.isnan(values), default, values)
