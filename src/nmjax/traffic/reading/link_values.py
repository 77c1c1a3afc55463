"""What the columns of a link table say of each link's capacity, time, delay and users."""

from decimal import Decimal
from typing import Any

import numpy as np

from nmjax.traffic import delays, uses
from nmjax.traffic.ids import listing
from nmjax.traffic.options import option
from nmjax.traffic.reading.columns import SIDES, is_per_lane, normalise
from nmjax.traffic.reading.directions import Sides
from nmjax.traffic.reading.errors import ReadError, note, quoted, warn
from nmjax.traffic.reading.request import Request
from nmjax.traffic.reading.table import Table
from nmjax.traffic.reading.units import LENGTHS, SPEEDS, TIMES, doubt, unit_in

_GMNS_BLANKS = {"capacity": 1999.0, "speed": 60.0}  # What Path4GMNS puts into them.
_METRIC_COLUMNS = {"osmwayid", "frombiway", "vdflength"}
_BPR_B, _BPR_POWER, _CONICAL_ALPHA = 0.15, 4.0, 4.0
_AKCELIK_ALPHA, _AKCELIK_TAU = 0.25, 0.8  # AequilibraE's.


class LinkValues:
    """Reads one value for each one-way link. Missing ones are NaN until they are settled."""

    def __init__(self, table: Table, sides: Sides, request: Request) -> None:
        self._table, self._sides, self._request = table, sides, request
        self._is_gmns = normalise(table.header("from_node")) == "fromnodeid"
        self._heading = {*map(normalise, table.heading)}
        self._closed = np.zeros(sides.rows.size, bool)
        self._uses = self._listed_uses()
        listed = uses.as_uses(self._uses, len(self._uses))
        self._is_road = ~self._closed if listed is None else listed.motorised()
        self._fill_in = f"Fill in the cell, or all empty ones with {option('defaults')}."
        self.unread = self._keys("speed")
        stated = unit_in(request.time_unit, TIMES, option("time_unit"))
        self.time_unit = stated or unit_in(self._header("free_flow_time"), TIMES) or "min"

    def read(self, ends: np.ndarray) -> dict[str, Any]:
        """Arguments for `Network`. `ends` has the coordinates of each link's two nodes."""
        length = self._column("length")
        time = self._time(length, ends)
        names, b, power = self._delay(length)
        capacity, closed = self._capacity(time, b), self._closed
        if closed.any():
            note(f"{self._table.name}: {closed.sum():,} links are closed to all traffic.")
        is_void = closed & ~(capacity > 0)
        return {
            "capacity": np.where(is_void, 0.0, capacity),
            "free_flow_time": np.where(closed & ~np.isfinite(time), 0.0, time),
            "b": np.where(is_void, 0.0, b),
            "power": power,
            "length": _filled(length, 0.0),
            "toll": _filled(self._column("toll"), 0.0),
            "delay_function": np.where(is_void, "bpr", names),
            "allowed_uses": np.where(closed, uses.NOBODY, np.array(self._uses, dtype=object)),
        }

    def _keys(self, name: str) -> list[str]:
        return [name + side for side in ("", *SIDES) if name + side in self._table]

    def _header(self, name: str) -> str:
        return self._table.header((self._keys(name) or [name])[0])

    def _column(self, name: str, needed: Any = False) -> np.ndarray:
        """In GMNS, the empty cells of roads that have `needed` it get Path4GMNS's value."""
        plain, *sided = (self._table.numbers(name + side, np.nan) for side in ("", *SIDES))
        values = _filled(self._sides.pick(*sided), plain[self._sides.rows])
        values = _filled(values, self._request.defaults.get(name, np.nan))
        if (guessed := np.isnan(values) & self._is_road & needed & self._is_gmns).any():
            values[guessed] = usual = _GMNS_BLANKS[name]
            unless = f"unless {option('defaults')} gives another"
            self._warn(guessed, f"the {name} is empty, and is taken as {usual:g} {unless}")
        return values

    def _refuse(self, links: np.ndarray, cause: str) -> None:
        self._table.refuse(np.bincount(self._sides.rows, links), cause)

    def _warn(self, links: np.ndarray, what: str) -> None:
        for row in self._sides.rows[links][:1]:
            warn(f"{self._table.place(row)}: {what} (links in all: {links.sum():,}).")

    def _ask(self, cause: str) -> ReadError:
        return ReadError(f"{self._table.name}: {cause}")

    def _require(self, values: np.ndarray, name: str) -> None:
        """Roads need the value. Other paths are closed for want of it."""
        is_missing = np.isnan(values) & ~self._closed
        sided = " for this direction" * (self._keys(name) not in ([name], []))
        self._refuse(is_missing & self._is_road, f"{name} is empty{sided}. {self._fill_in}")
        self._closed |= is_missing

    def _listed_uses(self) -> list[str]:
        cells, groups = self._table.texts("allowed_uses"), self._request.use_groups
        # AequilibraE's `modes` has a letter for each.
        worded = (c for c in set(cells) if len(c) > 2 and uses.parse(c) & uses.FAMILIAR - {c})
        is_worded = any(worded) or "all" in map(str.casefold, set(cells))
        is_lettered = normalise(self._table.header("allowed_uses")) == "modes" and not is_worded
        lists = {c: uses.expanded(",".join(c) if is_lettered else c, groups) for c in set(cells)}
        return [lists[cells[row]] for row in self._sides.rows.tolist()]

    def _time(self, length: np.ndarray, ends: np.ndarray) -> np.ndarray:
        time = self._column("free_flow_time")
        # A road with no capacity needs no time either. The capacity closes it.
        time[np.isnan(time) & (self._column("capacity") == 0) & (not self._keys("speed"))] = 0.0
        if (unknown := np.isnan(time)).any() and self._keys("speed") and self._keys("length"):
            speed, self.unread = self._column("speed", unknown), []
            self._refuse(unknown & (speed < 0), "the speed is negative.")
            self._warn(unknown & (speed == 0) & self._is_road, "a speed of 0 closes the link")
            real = unknown & (length > 0) & (speed > 0)
            is_unstated = self._request.is_aequilibrae and not self._request.time_unit
            if is_unstated and real.any() and np.any(time > 0):
                raise self._ask(f"some times come from speeds. Give the {option('time_unit')}.")
            hours = self._hours_per_unit(length[real], speed[real], ends[real])
            with np.errstate(divide="ignore", invalid="ignore"):
                derived = 3600 / TIMES[self.time_unit][0] * hours * length / speed
            time = np.where(unknown, np.where(speed == 0, np.inf, derived), time)
            cause = f"there is no time, nor a length and a speed. {self._fill_in}"
            self._refuse(np.isnan(time) & self._is_road, cause)
        elif not self._keys("free_flow_time"):
            raise self._ask("it has speeds, but no column of lengths or of times.")
        self._require(time, "free_flow_time")
        self._closed |= time == np.inf
        return time

    def _hours_per_unit(self, length: np.ndarray, speed: np.ndarray, ends: np.ndarray) -> float:
        """The time of a unit of length at a unit of speed."""
        request, headers = self._request, [self._header("length"), self._header("speed")]
        given = request.length_unit, request.speed_unit
        stated = [
            unit_in(given[i], known, option(name))
            or unit_in(headers[i], known)
            or request.project_units[i]
            for i, (name, known) in enumerate(
                {"length_unit": LENGTHS, "speed_unit": SPEEDS}.items()
            )
        ]
        # osm2gmns and GMNS_Plus document metres and km/h, and Path4GMNS miles and mph.
        is_metric = stated[0] in ("m", "km") if stated[0] else self._heading & _METRIC_COLUMNS
        usual = ("m", "km/h") if is_metric else ("mi", "mph")
        if None in stated and not self._is_gmns:
            cure = f"Give them with {option('length_unit')} and {option('speed_unit')}."
            raise self._ask(f"the units of {listing(headers)} are not stated. {cure}")
        units = [own or other for own, other in zip(stated, usual, strict=True)]
        note("{}: times come from lengths in {} and speeds in {}.".format(self._table.name, *units))
        if length.size and (cause := doubt(np.median(length), np.median(speed), units, ends)):
            if stated[0] is None:
                raise self._ask(cause)
            warn(f"{self._table.name}: {cause}")
        return LENGTHS[units[0]][0] / SPEEDS[units[1]][0]

    def _capacity(self, time: np.ndarray, b: np.ndarray) -> np.ndarray:
        total, hours = self._column("total_capacity"), self._request.period_hours
        needed = np.isnan(total) & ~self._closed
        capacity = self._column("capacity", needed)
        if needed.any() and self._is_per_lane():
            lanes = self._column("lanes")
            self._refuse(needed & (lanes < 0), "the number of lanes is negative.")
            capacity = capacity * _filled(lanes, 1.0)
            note(f"{self._table.name}: {quoted(self._header('capacity'))} is per lane.")
        if needed.any() and hours is None and (lasts := self._request.project_hours) != 1:
            raise self._ask(
                f"capacities are per hour, and the period lasts {lasts:g} hours. Scale them with "
                f"{option('period_hours', lasts)}, or give 1 if the trips are per hour too."
            )
        capacity = _filled(total, capacity * (hours or 1))
        capacity *= _filled(self._column("peak_load_factor"), 1)
        self._require(capacity, "capacity")
        # Elsewhere a capacity of 0 is more likely a slip, which `Network` points out.
        shut = (capacity == 0) & (b > 0) & (self._is_gmns | (time == 0) | ~self._is_road)
        self._warn(shut & self._is_road & ~self._closed, "a capacity of 0 closes the link")
        self._closed |= shut
        return capacity

    def _is_per_lane(self) -> bool:
        header, stated = self._header("capacity"), self._request.capacity_per_lane
        no = option("capacity_per_lane", False)
        stated = True if stated is None and is_per_lane(header) else stated
        if stated and not self._keys("lanes"):
            cure = f"Name one with {option('columns')}, or pass {no}."
            raise self._ask(f"{quoted(header)} is per lane, but no column gives the lanes. {cure}")
        if stated is not None or normalise(header).startswith(("total", "link", "road")):
            return bool(stated)
        has_several = any(self._table.values_of(key) - {Decimal(1)} for key in self._keys("lanes"))
        # AequilibraE's capacities are totals, as are those of tables that follow no standard.
        if has_several and not self._is_gmns and "modes" not in self._heading:
            warn(
                f"{self._table.name}: {quoted(header)} is taken as that of all lanes together, and "
                f"{quoted(self._header('lanes'))} is not used. Confirm that with {no}, or multiply "
                f"them with {option('capacity_per_lane', True)}."
            )
        return self._is_gmns

    def _delay(self, length: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The name and the two parameters of each link's delay function."""
        request, names = self._request, self._delay_names()
        is_conical, is_bpr = names == "conical", names == "bpr"
        b, power = self._column("b"), self._column("power")
        is_theirs = (names == "akcelik") & bool(request.is_aequilibrae or self._keys("tau"))
        if is_theirs.any():  # In AequilibraE's form, b is alpha times a length, and the power tau.
            is_named = "length" in (normalise(self._header("length")), *request.chosen.names)
            if request.b is None and not (is_named and self._keys("length")):
                raise self._ask(f"Akcelik's delay needs a length; see {option('columns')}.")
            b = np.where(is_theirs, _filled(b, _AKCELIK_ALPHA) * length, b)
            power = np.where(is_theirs, _filled(self._column("tau"), _AKCELIK_TAU), power)

        def settled(name: str, values: np.ndarray, given: float | None, usual: Any) -> np.ndarray:
            if given is not None:
                return np.full(names.size, float(given))
            may_lack = is_conical | ~self._is_road | self._closed
            may_lack |= self._is_gmns or not self._keys(name)
            self._require(values := _filled(values, np.where(may_lack, usual, np.nan)), name)
            return _filled(values, 0.0)

        usual = np.select([is_bpr, is_conical], [_BPR_B, _CONICAL_ALPHA], np.nan)
        b = settled("b", b, request.b, usual)
        if request.b is not None and is_conical.all():  # A file's beta does not fit another alpha.
            power[:] = np.nan
        beta = delays.conical_beta(np.where(b > 1, b, 2))
        usual = np.select([is_bpr, is_conical], [_BPR_POWER, beta], np.nan)
        return names, b, settled("power", power, request.power, usual)

    def _delay_names(self) -> np.ndarray:
        table, given, names = self._table, self._request.delay_function, {}
        cells = [given] * len(table) if given else table.texts("delay_function")
        for cell in dict.fromkeys(cells):
            try:
                names[cell] = delays.NAMES[delays.kind_of(cell or "bpr")]
            except ValueError as error:
                cure = f"Rename it, or give one for all links with {option('delay_function')}."
                cause = f"{error} {cure}"
                raise error if given else table.error(cells.index(cell), cause) from None
        if set(names.values()) != {"bpr"}:
            note(f"{table.name}: the delay functions are {listing(sorted(set(names.values())))}.")
        return np.array([names[cell] for cell in cells])[self._sides.rows]


def _filled(values: np.ndarray, default: Any) -> np.ndarray:
    return np.where(np.isnan(values), default, values)
