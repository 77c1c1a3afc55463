"""The TNTP format: metadata in angle brackets, `~` comments, and rows of links, nodes or trips."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from nmjax.traffic.reading import errors, numerals
from nmjax.traffic.reading.columns import SWAPPED, Chosen, Layout, is_per_lane
from nmjax.traffic.reading.errors import ReadError, quoted, warn
from nmjax.traffic.reading.layouts import BASIC_LINKS, NODES
from nmjax.traffic.reading.source import Source
from nmjax.traffic.reading.table import Table

_HEAD = 2**17
_TAG = re.compile(r'^[ \t",;]*<([A-Za-z][\w -]{0,60})>(.*)', re.MULTILINE)
_TAGS = {"NUMBER OF ZONES", "NUMBER OF NODES", "NUMBER OF LINKS", "FIRST THRU NODE"}
_TAGS |= {"TOTAL OD FLOW", "TOLL FACTOR", "DISTANCE FACTOR", "DEMAND MULTIPLIER", "END OF METADATA"}
_LIMITS = dict.fromkeys(("NUMBER OF ZONES", "NUMBER OF NODES"), errors.MAX_NODES)
_LIMITS["NUMBER OF LINKS"] = errors.MAX_LINKS
_TRIPS_START = re.compile(r'^[ \t",;]*origin[ \t",;]+\d[\d.,]*[\s",;]+\d+[ \t",;]*:', re.I | re.M)
_LINKS_START = re.compile(r"^[ \t]*~.*\n\s*(?:[\d.eE+-]+[ \t]+){5}", re.MULTILINE)
_SEPARATING_COMMA = re.compile(r",(?!\d)|(?<!\d),")
_PHRASES = re.compile(r"\s*\([^()]*\)|(?<=free) (?=flow)|(?<=flow) (?=time)| (?=node|limit)", re.I)
_LINK_ORDER = "from_node to_node capacity length free_flow_time b power speed toll link_type"
_BARE_NODES = re.compile(r"\s*\d+(?:[ \t,;]+[-+]?\d[\d.eE+-]*){2}")
_ENDED_NODES = re.compile(r"^[ \t]*\d[-+\d.,eE]*[ \t][-+\d.,eE \t]*;[ \t]*$", re.MULTILINE)


class Tag(NamedTuple):
    """One entry of the metadata."""

    text: str
    value: Decimal
    line: int


def is_tntp(source: Any) -> bool:
    """Judge by the content, since files are renamed freely."""
    head = source.text[:_HEAD] if isinstance(source, Source) else ""
    has_tags = any(_tag_name(match[1]) in _TAGS for match in _TAG.finditer(head))
    return has_tags or bool(_TRIPS_START.search(head) or _LINKS_START.search(head))


def _tag_name(text: str) -> str:
    return " ".join(text.upper().replace("_", " ").replace("THROUGH", "THRU").split())


def read_tags(source: Source) -> dict[str, Tag]:
    """The metadata that matter. Absurd sizes are refused here, before any row is read."""
    tags: dict[str, Tag] = {}
    for match in _TAG.finditer(source.text, 0, _HEAD):
        name = _tag_name(match[1])
        if name not in _TAGS or name == "END OF METADATA":
            continue
        line, text = source.line_at(match.start()), match[2].split("~")[0].strip(' \t\xa0",;:=')
        is_count = name in _LIMITS or name == "FIRST THRU NODE"
        # Of two readings, such as those of 2,836, a count takes the whole one; others the lower.
        values = sorted(numerals.readings(text, None))
        values = [value for value in values if not is_count or value == int(value)]
        if not values or not 0 <= float(values[0]) < np.inf:
            expected = "a whole number" if is_count else "a number"
            raise source.error(line, f"<{name}> is {quoted(text)}, not {expected} from 0 up.")
        tag = Tag(text, values[0], line)
        if tag.value > _LIMITS.get(name, tag.value):
            raise source.error(line, f"<{name}> is {quoted(text)}; the limit is {_LIMITS[name]:,}.")
        if tags.setdefault(name, tag).value != tag.value:
            raise source.error(line, f"<{name}> has another value on line {tags[name].line}.")
    return tags


def read_links(source: Source, tags: Mapping[str, Tag], chosen: Chosen) -> Table:
    """The rows of a network file."""
    if "TOTAL OD FLOW" in tags or _TRIPS_START.search(source.text, 0, _HEAD):
        raise ReadError(f"{source.name} is a trips file, not a network file. {SWAPPED}")
    table = _read_rows(source, BASIC_LINKS, _LINK_ORDER.split(), chosen)
    if (declared := tags.get("NUMBER OF LINKS")) and declared.value != (count := len(table)):
        guess = "Is the file cut short? If not, correct" if declared.value > count else "Correct"
        cause = f"<NUMBER OF LINKS> is {declared.text}, but the file has {count}."
        raise source.error(declared.line, f"{cause} {guess} this line.")
    return table


def says_per_lane(source: Source) -> bool:
    """Whether a header, or an `<ORIGINAL HEADER>` that is otherwise not read, says so."""
    lines = re.findall(r"^.*~.*$", source.text[:_HEAD], re.MULTILINE)
    return any(is_per_lane(cell) for line in lines[:50] for cell in re.split(r"[\t;]", line))


def as_nodes(source: Any, chosen: Chosen) -> Any:
    """The table of a node file, told by its `;` or by having no header; or else `source`."""
    head = source.text[:_HEAD] if isinstance(source, Source) else ""
    is_tntp = _BARE_NODES.match(head) or _ENDED_NODES.search(head)
    return _read_rows(source, NODES, ["node", "x", "y"], chosen) if is_tntp else source


def _read_rows(source: Source, layout: Layout, order: list[str], chosen: Chosen) -> Table:
    """Rows of numbers whose columns are in the standard `order`, unless a header says otherwise."""

    def in_order(header: list[str]) -> Any:
        """The fields that a header names, if each is in its standard place."""
        found = layout.candidates(header, chosen)
        return found if all(f in order and order.index(f) in found[f] for f in found) else None

    least = 1 + max(map(order.index, (*layout.missing(()), order[2])))
    lines = source.text.replace('"', " ").split("\n")
    start = next((i for i, text in enumerate(lines) if _is_row(text, least)), len(lines))
    header_line, header = _find_header(lines[:start], layout, chosen)
    texts = {n: text.partition("~")[0] for n, text in enumerate(lines[start:], start + 1)}
    texts = {n: text for n, text in texts.items() if text.strip(" \t\xa0,;|")[:1] not in "#"}
    if not texts:
        raise ReadError(f"{source.name} has no rows of a {layout.kind} file.")
    numbers, first = list(texts), next(iter(texts.values()))
    has_commas = "," in first and (_SEPARATING_COMMA.search(first) or len(_split(first)) < least)
    separator = "," if has_commas else "\t" if "\t" in first else ";"
    rows = [_split(text, separator, len(header or order)) for text in texts.values()]
    # On a tie the longer length wins, since rows are far more often cut than padded.
    width = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1])[0]
    if len(header) > width and len(in_order(header[-width:]) or ()) > 3:
        header = header[-width:]  # Two headers have run together.
    table = Table(source.name, {}, lambda row: f"line {numbers[row]}")
    positions = {field: index for index, field in enumerate(order) if field in layout.names}
    if in_order(header) is None or chosen.names.keys() & layout.names.keys():
        table.heading, table.heading_place = header, f"{source.name}, line {header_line}"
        positions = table.positions = layout.match(header, chosen, table.heading_place)
    elif header and "toll" not in in_order(header):
        positions.pop("toll", None)  # Sydney keeps a speed in that place.
    expected = max(width, least, *(positions[field] + 1 for field in layout.missing(())))
    for line, row in zip(numbers, rows, strict=True):
        if len(row) != expected:
            cut = " Is the file cut short?" if line == numbers[-1] and len(row) < expected else ""
            cause = f"the row {quoted(' '.join(row))} has {len(row)} values instead of {expected}."
            raise source.error(line, cause + cut)
    table.columns = {key: [row[i] for row in rows] for key, i in positions.items() if i < width}
    return table


def _is_row(text: str, least: int) -> bool:
    """Whether a line is data, even broken data, rather than metadata, a header or a title."""
    text = text.partition("~")[0].strip(" \t\xa0,;|")
    cells = re.split(r"[\s,;|]+", text)
    count = sum(map(numerals.is_number, cells[:20]))
    return not text.startswith(("<", "#")) and count >= min(least - 1, len(cells)) > 0


def _split(text: str, separator: str = "\t", width: int = 0) -> list[str]:
    """Split at any white space, which may be padding; but keep a cell that is plainly empty."""
    cells = text.replace(separator, " ").replace(";", " ").replace("|", " ").split()
    if len(cells) < width:
        exact = [cell.strip() for cell in text.strip(" \t;" + separator).split(separator)]
        if len(exact) == width:
            return exact
    return cells


def _find_header(lines: list[str], layout: Layout, chosen: Chosen) -> tuple[int, list[str]]:
    """The last line above the rows that names several fields."""
    for line, text in list(enumerate(lines, 1))[:-200:-1]:
        text = re.sub(r"<[^<>]*>|[~#]", " ", text[:2000]).strip(" \t,;|")
        by_separator = [cell for cell in re.split(r"[\t,;|]", text) if cell.strip()]
        options = (by_separator, _PHRASES.sub("", text).split())
        header = max(options, key=lambda cells: len(layout.candidates(cells, chosen)))
        found = layout.candidates(header, chosen)
        if len(found) >= 3 and 2 * len(found) >= min(len(header), 10):
            return line, header
    return 1, []


def read_trips(source: Source, tags: Mapping[str, Tag]) -> Table:
    """The entries `destination : trips;` below each `Origin`."""
    text = source.text
    if "NUMBER OF LINKS" in tags and not _TRIPS_START.search(text):
        raise ReadError(f"{source.name} is a network file, not a trips file. {SWAPPED}")
    # Nothing here adds or removes a line end, so that faults can be traced to their lines.
    text = re.sub("#.*", "", re.sub("<.*", "", re.sub("~.*", "", text))).lower()
    if "," in text:
        text = _SEPARATING_COMMA.sub(" ", text)
    first = re.search(r'^[ \t";]*origin[\s";]+\d', text, re.MULTILINE)
    preamble = text[: first.start()] if first else text
    if stray := re.search(r"^[ \t]*\d[\d.]*[ \t]*:|^[ \t]*\d[-+.e\d \t;]*$", preamble, re.M):
        line = preamble.count("\n", 0, stray.start()) + 1
        raise source.error(line, "these numbers come before the first line `Origin N`.")
    if not first and "TOTAL OD FLOW" not in tags and "END OF METADATA" not in source.text.upper():
        raise ReadError(f"{source.name} has no line `Origin N`. Is the file cut short?")
    before, *blocks = text[len(preamble) :].split("origin")
    line = preamble.count("\n") + before.count("\n") + 1
    columns: dict[str, list[str]] = {"origin": [], "destination": [], "trips": []}
    starts, block_lines, spelt = [], [], dict[str, str]()
    for block in blocks:
        words = _words(block)
        count = len(words) // 3
        if len(words) % 3 != 1 or not words[2::3].count(":") == words.count(":") == count:
            raise _malformed_entry(source, block, line)
        starts.append(len(columns["trips"]))
        block_lines.append(line)
        columns["origin"] += words[:1] * count
        columns["destination"] += map(spelt.setdefault, words[1::3], words[1::3])
        columns["trips"] += words[3::3]
        line += block.count("\n")

    def position(row: int) -> str:
        index = bisect_right(starts, row) - 1
        word = 3 * (row - starts[index]) + 1
        return f"line {block_lines[index] + _line_of_word(blocks[index], word)[0]}"

    return Table(source.name, columns, position)


def _words(text: str) -> list[str]:
    return text.replace(";", " ").replace('"', " ").replace(":", " : ").split()


def _line_of_word(block: str, word: int) -> tuple[int, str]:
    """How many lines into `block` one of its words stands, and that line."""
    lines = block.rstrip().split("\n")
    passed = np.cumsum([len(_words(text)) for text in lines])
    offset = min(int(np.searchsorted(passed, word, side="right")), len(lines) - 1)
    return offset, lines[offset]


def _malformed_entry(source: Source, block: str, line: int) -> ReadError:
    words = _words(block)
    misplaced = (i for i, word in enumerate(words) if (word == ":") != (i % 3 == 2))
    word = next(misplaced, len(words))
    offset, text = _line_of_word(block, word - 1)
    cut = " Is the file cut short?" if word == len(words) else ""
    shown = quoted(text if offset else "Origin" + text)
    cause = f"{shown} is not `Origin N` followed by entries `destination : trips;`.{cut}"
    return source.error(line + offset, cause)


def check_total(source: Source, tags: Mapping[str, Tag], total: float) -> None:
    """Hold the trips to the declared total, the only sign of a file cut at the end of a line."""
    declared = tags.get("TOTAL OD FLOW")
    # Some files print only the first digits of their total.
    for value in numerals.readings(declared.text, None) if declared else ():
        last_place = float(Decimal(1).scaleb(int(value.as_tuple().exponent)))
        if abs(total - float(value)) <= min(last_place, 0.1 * total) / 2 + 1e-9 * total:
            return
    last_line = source.text[source.text.rfind("\n") + 1 :].partition("~")[0].rstrip()
    if ":" in last_line and last_line[-1] not in '";' and ";" in source.text:
        cause = "the last entry lacks its `;`. Is the file cut short?"
        raise source.error(source.line_at(len(source.text)), cause)
    if declared is not None:
        cause = f"<TOTAL OD FLOW> is {declared.text}, but the trips add up to {total:.12g}."
        if total < 0.9999 * float(declared.value):
            cure = "Is the file cut short? If not, correct or remove this line."
            raise source.error(declared.line, f"{cause} {cure}")
        warn(f"{source.name}, line {declared.line}: {cause}")
