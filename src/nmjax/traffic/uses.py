"""Who may use a link or a turn: lists such as `auto, truck`, and the names of vehicle classes."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmjax.traffic.static import StaticArrays

CAR, NOBODY = "car", "none"
_SYNONYMS = {
    CAR: "a c auto automobile drive",
    "truck": "lorry lorries hgv trk",
    "bus": "buses",
    "walk": "w pedestrian ped foot walking",
    "bike": "b bicycle cycle",
}
_USUAL = {word: use for use, words in _SYNONYMS.items() for word in words.split()}
UNPOWERED = frozenset({"walk", "bike"})
# A road that is listed for cars, among roads that are open to all, is meant to keep these out.
HEAVY = frozenset({"truck", "bus", "tram", "rail", "transit"})
_KIND_OF_CAR = re.compile(r"sov|hov ?\d?\+?")
_EVERYBODY = frozenset({"all", "nan", "null"})
FAMILIAR = frozenset({*_SYNONYMS, NOBODY, "transit", "t", "tram", "rail", "taxi", "motorcycle"})


def label(text: str) -> str:
    """A period, class or other label without what typing adds: case, width and a full stop."""
    return _tidy(text).casefold()


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().rstrip(".")


def usual_name(use: str) -> str:
    """One name for `Auto`, `car` and `cars`. A single letter keeps its case, as a mode's code."""
    word = _tidy(use)
    if len(word) > 1:
        word = word.casefold()
        word = word if word in _SYNONYMS or word in _USUAL or len(word) < 4 else word.rstrip("s")
    return _USUAL.get(word, word)


def is_car(use: str) -> bool:
    return usual_name(use) == CAR or bool(_KIND_OF_CAR.fullmatch(usual_name(use)))


def parse(text: str) -> frozenset[str]:
    """The uses in a list. None stands for all."""
    names = frozenset(usual_name(use) for use in re.split(r"[,;|]", text) if use.strip())
    return frozenset() if names & _EVERYBODY else names


def expanded(text: str, groups: Mapping[str, str]) -> str:
    """A list of uses, with the members of its groups added."""
    members = {usual_name(name): parse(listed) for name, listed in groups.items()}
    names = parse(text)
    for _ in groups:  # Groups may hold groups.
        names = names.union(*(members[name] for name in names & members.keys()))
    return ", ".join(sorted(names))


@dataclass(frozen=True, eq=False, repr=False)
class Uses(StaticArrays):
    """One list of uses for each link or turn, as an index into the distinct `lists`."""

    index: np.ndarray
    lists: tuple[str, ...]

    def texts(self) -> np.ndarray:
        return np.array(self.lists, dtype=object)[self.index]

    def take(self, rows: np.ndarray) -> "Uses":
        return Uses(self.index[rows], self.lists)

    def named(self) -> frozenset[str]:
        """All the uses that some list names."""
        return frozenset().union(*map(parse, self.lists))

    def distinguished(self) -> frozenset[str]:
        """The uses that these lists tell from cars."""
        return self.named() | (frozenset() if all(map(parse, self.lists)) else HEAVY)

    def open_to(self, use: str, distinguished: frozenset[str]) -> np.ndarray:
        """Where `use` may go. A motor vehicle that is not `distinguished` goes where cars do."""
        use = usual_name(use)
        if use not in distinguished | UNPOWERED:
            use = CAR
        # Cars of no stated kind are taken to carry just their driver.
        wanted = {CAR, "sov"} if use == CAR else {use, CAR if is_car(use) else use}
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
