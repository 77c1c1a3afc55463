"""Who may use a link or a turn: lists such as `auto, truck`, and the names of vehicle classes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmjax.traffic.static import StaticArrays

CAR, NOBODY = "car", "none"
_SYNONYMS = {
    CAR: "a c auto automobile drive",
    "truck": "lorry lorries hgv",
    "bus": "buses",
    "walk": "w pedestrian ped foot walking",
    "bike": "b bicycle cycle",
}
_USUAL = {word: use for use, words in _SYNONYMS.items() for word in words.split()}
UNPOWERED = frozenset({"walk", "bike"})
_EVERYBODY = frozenset({"all", "nan", "null"})
FAMILIAR = frozenset({*_SYNONYMS, NOBODY, "transit", "t", "tram", "rail", "taxi", "motorcycle"})


def usual_name(use: str) -> str:
    """One name for `Auto`, `car` and `cars`. A single letter keeps its case, as a mode's code."""
    word = use.strip()
    if len(word) > 1:
        word = word.casefold()
        word = word if word in _SYNONYMS or word in _USUAL or len(word) < 4 else word.rstrip("s")
    return _USUAL.get(word, word)


def parse(text: str) -> frozenset[str]:
    """The uses in a list. None stands for all."""
    names = frozenset(usual_name(use) for use in re.split(r"[,;|]", text) if use.strip())
    return frozenset() if names & _EVERYBODY else names


@dataclass(frozen=True, eq=False, repr=False)
class Uses(StaticArrays):
    """One list of uses for each link or turn, as an index into the distinct `lists`."""

    index: np.ndarray
    lists: tuple[str, ...]

    def texts(self) -> np.ndarray:
        return np.array(self.lists, dtype=object)[self.index]

    def named(self) -> frozenset[str]:
        """All the uses that some list names."""
        return frozenset().union(*map(parse, self.lists))

    def open_to(self, use: str, named: frozenset[str]) -> np.ndarray:
        """Where `use` may go. A motor vehicle that is not among the `named` goes where cars do."""
        use = usual_name(use)
        if use not in named | UNPOWERED:
            use = CAR
        # Cars that are not named either are taken to carry just their driver.
        wanted = {use, "sov"} if use == CAR else {use}
        is_open = [not uses or bool(uses & wanted) for uses in map(parse, self.lists)]
        return np.array(is_open, bool)[self.index]

    def motorised(self) -> np.ndarray:
        """Where any motor vehicle may go."""
        lists = map(parse, self.lists)
        is_open = [not uses or bool(uses - UNPOWERED - {NOBODY}) for uses in lists]
        return np.array(is_open, bool)[self.index]


def as_uses(texts: Any, count: int) -> Uses | None:
    """`count` lists of uses, or `None` if all are open to all."""
    if texts is None:
        return None
    items = [texts] * count if isinstance(texts, str) else list(texts)
    if len(items) != count or not all(isinstance(item, str) for item in items):
        raise ValueError(
            f'`allowed_uses` must be one text such as "car, bus", or {count:,} of them. An empty '
            'text is open to all, and "none" is closed to all.'
        )
    position = {text: index for index, text in enumerate(dict.fromkeys(items))}
    if not any(map(parse, position)):
        return None
    return Uses(np.array([position[item] for item in items], np.int64), tuple(map(str, position)))
