"""Units, for times that a file leaves to be worked out or gives in another unit."""

import re
from typing import NamedTuple

import numpy as np

from nmjax.traffic.options import option
from nmjax.traffic.reading.errors import ReadError, warn
from nmjax.traffic.uses import label

# In metres, and in metres an hour.
LENGTHS = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344}
SPEEDS = {"km/h": 1000.0, "mph": 1609.344, "m/s": 3600.0, "ft/s": 1097.28}
TIMES = {"s": 1.0, "min": 60.0, "h": 3600.0}  # In seconds.
_SPELLINGS = {
    "s": r"s|sec(ond)?s?",
    "min": r"min(ute)?s?",
    "h": r"h|hrs?|hours?",
    "km/h": r"k(m|ilomet(er|re)s?) ?(/|p|per)? ?h(r|our)?|kph",
    "mph": r"mph|mi(les?)? ?(/|per) ?h(r|our)?",
    "m/s": r"m(et(er|re)s?)? ?(/|per) ?s(ec(ond)?)?|mps",
    "ft/s": r"f(ee|oo)?t ?(/|per) ?s(ec(ond)?)?|fps",
    "km": r"km|kilomet(er|re)s?",
    "mi": r"mi|miles?",
    "ft": r"ft|feet|foot",
    "yd": r"yd|yards?",
    "m": r"m|met(er|re)s?",
}
_USUAL_METRES = 3.0, 50_000.0  # The median link of any real network lies between these.
_USUAL_KMH = 4.0, 150.0
_USUAL_DETOUR = 0.7, 3.0  # The median length over the distance as the crow flies.
_METRES_PER_DEGREE = 111_195.0


class Units(NamedTuple):
    length: str | None = None
    speed: str | None = None

    def before(self, other: "Units") -> "Units":
        """These units where they are known, and else the others."""
        return Units(self.length or other.length, self.speed or other.speed)


def unit_in(text: str, known: dict[str, float]) -> str | None:
    """The unit that a text such as `Length (km)` or `miles per hour` names."""
    words = label(text[:200]).replace("_", " ")
    for unit in known:
        if re.search(rf"(?<![a-z/])({_SPELLINGS[unit]})(?![a-z/])", words):
            return unit
    return None


def stated_units(*stated: tuple[str | None, str]) -> Units:
    """From the texts that name a length's and a speed's unit, each with where it stands."""
    units = []
    for (text, place), known in zip(stated, (LENGTHS, SPEEDS), strict=True):
        units.append(unit_in(text, known) if text else None)
        if text and units[-1] is None:
            raise ReadError(f"{place} is {text!r}, which is not one of {', '.join(known)}.")
    return Units(*units)


def minutes(length: np.ndarray, speed: np.ndarray, units: Units) -> np.ndarray:
    """The time of each link; infinite where the speed is 0."""
    assert units.length is not None
    assert units.speed is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        time = 60 * (LENGTHS[units.length] / SPEEDS[units.speed]) * length / speed
    return np.where(speed == 0, np.inf, time)


def warn_if_implausible(
    name: str, length: np.ndarray, speed: np.ndarray, units: Units, ends: np.ndarray | None
) -> None:
    """Warn of units under which these cannot be roads. `ends` has two points for each link."""
    real = (length > 0) & (speed > 0)
    if not real.any() or units.length is None or units.speed is None:
        return
    typical, factor = float(np.median(length[real])), LENGTHS[units.length]
    bounds, crow_flies = _USUAL_METRES, None if ends is None else _metres_apart(ends[real])
    if crow_flies is not None:
        bounds = _USUAL_DETOUR[0] * crow_flies, _USUAL_DETOUR[1] * crow_flies
    if not bounds[0] <= typical * factor <= bounds[1]:
        fitting = [unit for unit in LENGTHS if bounds[0] <= typical * LENGTHS[unit] <= bounds[1]]
        # Those who measure speed in miles measure short lengths in feet.
        fitting.sort(key=lambda unit: (unit in ("m", "km")) == (units.speed in ("mph", "ft/s")))
        likeliest = next(iter(fitting), None)
        apart = f", though its ends are {crow_flies:,.0f} m apart" if crow_flies else ""
        warn(
            f"{name}: the median link is {typical:,.4g} {units.length} long{apart}. Is the unit of "
            f"length another? If so, give it with {option('length_unit', likeliest)}."
        )
    typical = float(np.median(speed[real]))
    if not _USUAL_KMH[0] <= typical * SPEEDS[units.speed] / 1000 <= _USUAL_KMH[1]:
        warn(
            f"{name}: the median speed is {typical:,.4g} {units.speed}. Is the unit of speed "
            f"another? If so, give it with {option('speed_unit')}."
        )


def _metres_apart(ends: np.ndarray) -> float | None:
    """The median distance between links' ends, if these are surely in degrees."""
    ends = ends[np.isfinite(ends).all(axis=(1, 2))]
    if len(ends) < 10 or np.any(np.abs(ends) > (180, 90)):
        return None
    east, north = (ends[:, 1] - ends[:, 0]).T
    degrees = float(np.median(np.hypot(east * np.cos(np.radians(ends[:, 0, 1])), north)))
    return degrees * _METRES_PER_DEGREE if 0 < degrees < 0.05 else None
