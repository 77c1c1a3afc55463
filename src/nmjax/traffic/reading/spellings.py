"""Node names as people type them: which spellings are one place, and which look like slips."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping

from nmjax.traffic.ids import loose_key

# Spreadsheets show long numbers like this, and then save what they show.
ROUNDED_BY_SPREADSHEET = re.compile(r"\d([.,]\d{1,9})?E\+(1[1-9]|[2-9]\d)")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MISSING = {"nan", "na", "n/a", "null", "none", "inf", "-inf", "-", "?"}
_MOST_NAMES_COMPARED = 2000


def unusable(names: Mapping[str, int]) -> Iterator[tuple[str, str]]:
    """The names that stand for no node, each with the reason."""
    words = [name for name in names if isinstance(loose_key(name), str)]
    for name in words:
        if not name:
            yield name, "a node id is empty."
        elif SPREADSHEET_ERROR.fullmatch(name) or (len(words) == 1 and name.lower() in _MISSING):
            yield name, f"a node id is missing: the cell holds {name!r}."
        elif name.startswith("#"):
            yield name, f"the node id {name[:60]!r} starts with #, which marks a comment."
        elif ROUNDED_BY_SPREADSHEET.fullmatch(name):
            cure = "Format the column as text there, and save it again."
            yield name, f"the node id {name} has lost its last digits in a spreadsheet. {cure}"


def usual_spellings(counts: Mapping[str, int]) -> dict[str, str]:
    """For each name, the most frequent of those that differ from it in case or spacing only."""
    usual: dict[int | str, str] = {}
    for name in sorted(counts, key=lambda name: (-counts[name], _oddness(name))):
        usual.setdefault(loose_key(name), name)
    return {name: usual[loose_key(name)] for name in counts}


def _oddness(name: str) -> tuple[bool, ...]:
    return name.isupper(), name.islower(), name != " ".join(_plain(name))


def is_same_place(first: str, second: str) -> bool:
    """Whether two such spellings surely mean one node. Codes like `a` and `A` need not."""
    if _plain(first) == _plain(second):
        return True
    words = re.findall(r"[^\W\d_]+", f"{_plain(first)} {_plain(second)}")
    is_prose = all(word.isupper() or word.islower() or word.istitle() for word in words)
    return is_prose and any(len(word) >= 3 for word in words)


def _plain(name: str) -> list[str]:
    return unicodedata.normalize("NFKC", name).split()


def likely_slips(counts: Counter[str]) -> Iterator[tuple[str, str]]:
    """Names that occur once and are nearly a more frequent one, such as Harbor beside Harbour."""
    if len(counts) > _MOST_NAMES_COMPARED:
        return
    # Gate 1 and Gate 2, or Pier A and Pier B, are alike on purpose.
    groups: dict[tuple[str, ...], list[str]] = {}
    for name in counts:
        labels = re.findall(r"\d+|\b\w{1,3}\b", name.casefold())
        groups.setdefault((name[0].casefold(), *labels), []).append(name)
    for group in groups.values():
        frequent = [name for name in group if counts[name] > 1][:50]
        for name in group:
            if counts[name] == 1 and len(name) < 60:
                for near in difflib.get_close_matches(name, frequent, n=1, cutoff=0.88):
                    yield name, near
