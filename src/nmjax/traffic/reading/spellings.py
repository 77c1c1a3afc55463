"""Node ids as people type them: which spellings are one place, and which look like slips."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

from nmjax.traffic.ids import loose_key
from nmjax.traffic.reading.numerals import whole_number

# Spreadsheets show long numbers like this, and then save what they show.
_ROUNDED = re.compile(r"\d([.,]\d{1,9})?E\+(1[1-9]|[2-9]\d)")
_CODE = re.compile(r"^0\d|^\+|[eE]\d|[$€£¥]")  # They would change as numbers: 007, +44, 2E1, $5.
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MISSING = {"nan", "na", "n/a", "null", "none", "inf", "-inf", "-", "?"}
_MOST_NAMES_COMPARED = 2000


def whole_id(cell: str, mark: str | None, must_be_whole: bool) -> int | None:
    is_text = _ROUNDED.fullmatch(cell) or (not must_be_whole and _CODE.search(cell))
    return None if is_text else whole_number(cell, mark)


def usual_spellings(counts: Mapping[str, int]) -> dict[str, str]:
    """For each name, the most frequent of those that differ from it in case or spacing only."""
    usual: dict[int | str, str] = {}
    for name in sorted(
        counts, key=lambda n: (-counts[n], n.isupper(), n.islower(), n != _plain(n))
    ):
        usual.setdefault(loose_key(name), name)
    return {name: usual[loose_key(name)] for name in counts}


def unusable(usual: Mapping[str, str], where: Callable[[str], str]) -> Iterator[tuple[str, str]]:
    """The names that stand for no node, or not surely for their `usual` one, with the reason."""
    words = [name for name in usual if isinstance(loose_key(name), str)]
    for name in words:
        if not name:
            yield name, "a node id is empty."
        elif SPREADSHEET_ERROR.fullmatch(name) or (len(words) == 1 and name.lower() in _MISSING):
            yield name, f"a node id is missing: the cell holds {name!r}."
        elif name.startswith("#"):
            yield name, f"the node id {name[:60]!r} starts with #, which marks a comment."
        elif _ROUNDED.fullmatch(name):
            yield name, f"the id {name} has lost its last digits in a spreadsheet. Save it as text."
    for name, other in ((a, b) for a, b in usual.items() if _plain(a) != _plain(b)):
        words = re.findall(r"[^\W\d_]+", _plain(f"{name} {other}"))
        is_prose = all(word.isupper() or word.islower() or word.istitle() for word in words)
        if not (is_prose and any(len(word) >= 3 for word in words)):  # Codes like `a` and `A`.
            cure = "Spell them alike if so, and otherwise give one of them another name."
            yield name, f"is {name[:60]!r} the node {other[:60]!r} of {where(other)}? {cure}"


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def likely_slips(counts: Counter[str]) -> Iterator[tuple[str, str]]:
    """Names that occur once and are nearly a more frequent one, such as Harbor beside Harbour."""
    # Gate 1 and Gate 2, or Pier A and Pier B, are alike on purpose.
    groups: dict[tuple[str, ...], list[str]] = {}
    for name in counts if len(counts) <= _MOST_NAMES_COMPARED else ():
        labels = re.findall(r"\d+|\b\w{1,3}\b", name.casefold())
        groups.setdefault((name[0].casefold(), *labels), []).append(name)
    for group in groups.values():
        frequent = [name for name in group if counts[name] > 1][:50]
        for name in (name for name in group if counts[name] == 1 and len(name) < 60):
            yield from ((name, n) for n in difflib.get_close_matches(name, frequent, 1, 0.88))
