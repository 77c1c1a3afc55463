"""Units, for times that a file leaves to be worked out or gives in another unit."""

import re

import numpy as np

from nmjax.traffic.options import option
from nmjax.traffic.reading.errors import ReadError
from nmjax.traffic.uses import label

# Each with its size in metres, in metres an hour or in seconds, and its spellings.
Units = dict[str, tuple[float, str]]
LENGTHS = {
    "m": (1.0, "m|met(er|re)s?"),
    "km": (1000.0, "km|kilomet(er|re)s?"),
    "ft": (0.3048, "ft|feet|foot"),
    "yd": (0.9144, "yd|yards?"),
    "mi": (1609.344, "mi|miles?"),
}
SPEEDS = {
    "km/h": (1000.0, "k(m|ilomet(er|re)s?) ?(/|p|per)? ?h(r|our)?|kph"),
    "mph": (1609.344, "mph|mi(les?)? ?(/|per) ?h(r|our)?"),
    "m/s": (3600.0, "m(et(er|re)s?)? ?(/|per) ?s(ec(ond)?)?|mps"),
    "ft/s": (1097.28, "f(ee|oo)?t ?(/|per) ?s(ec(ond)?)?|fps"),
}
TIMES = {"s": (1.0, "s|sec(ond)?s?"), "min": (60.0, "min(ute)?s?"), "h": (3600.0, "h|hrs?|hours?")}
_USUAL_METRES = 5.0, 50_000.0  # The median link of any real network lies between these.
_USUAL_KMH = 4.0, 150.0
_USUAL_DETOUR = 0.7, 3.0  # The median length over the distance as the crow flies.
_METRES_PER_DEGREE = 111_195.0


def unit_in(text: str | None, known: Units, place: str | None = None) -> str | None:
    """The unit that a text such as `Length (km)` names. Given its `place`, it must name one."""
    words = label((text or "")[:200]).replace("_", " ")
    for unit, (_, spellings) in known.items():
        if re.search(rf"(?<![a-z/])({spellings})(?![a-z/])", words):
            return unit
    if text and place:
        raise ReadError(f"{place} is {text!r}, which is not one of {', '.join(known)}.")
    return None


def doubt(length: float, speed: float, units: list[str], ends: np.ndarray) -> str | None:
    """Why a median length and speed cannot be those of roads. `ends` has two points for each."""
    ends, (low, high), apart = ends[np.isfinite(ends).all(axis=(1, 2))], _USUAL_METRES, ""
    if len(ends) >= 10 and np.all(np.abs(ends) <= (180, 90)):
        east, north = (ends[:, 1] - ends[:, 0]).T
        degrees = np.median(np.hypot(east * np.cos(np.radians(ends[:, 0, 1])), north))
        if 0 < degrees < 0.05:  # So they are surely degrees.
            low, high = np.multiply(_USUAL_DETOUR, metres := degrees * _METRES_PER_DEGREE)
            apart = f", though its ends are {metres:,.0f} m apart"
    fitting = [unit for unit, (size, _) in LENGTHS.items() if low <= length * size <= high]
    if units[0] not in fitting:
        # Those who measure speed in miles measure short lengths in feet.
        fitting.sort(key=lambda unit: (unit in ("m", "km")) == (units[1] in ("mph", "ft/s")))
        cure = f"Give the true unit, such as {option('length_unit', next(iter(fitting), None))}."
        return f"the median link is {length:,.4g} {units[0]} long{apart}. {cure}"
    if not _USUAL_KMH[0] <= speed * SPEEDS[units[1]][0] / 1000 <= _USUAL_KMH[1]:
        return f"the median speed is {speed:,.4g} {units[1]}. Give the true {option('speed_unit')}."
    return None
