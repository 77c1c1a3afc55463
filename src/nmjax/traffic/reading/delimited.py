"""CSV and its relatives: finding the separator and the header, and telling rows from remarks."""

import csv
import io
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, zip_longest

from nmjax.traffic.options import option
from nmjax.traffic.reading import numerals
from nmjax.traffic.reading.columns import Chosen, Layout, normalise
from nmjax.traffic.reading.errors import ReadError, quoted
from nmjax.traffic.reading.layouts import TRIPS
from nmjax.traffic.reading.source import Source
from nmjax.traffic.reading.spellings import SPREADSHEET_ERROR
from nmjax.traffic.reading.table import Cells, Table

# The space comes last, since the words of a title could pass for a header.
SEPARATORS = ("\t", ";", ",", "|", " ")
TOTALS = {"total", "totals", "sum", "grandtotal"}
_HEAD_ROWS = 100
COMMENT_MARKS = ("#", "~", "//")


@dataclass(frozen=True)
class Header:
    """The row that names the columns, the line on which it ends, and the file's separator."""

    cells: list[str]
    line: int
    separator: str

    @property
    def usual_mark(self) -> str | None:
        """Semicolons go with decimal commas so often that `1.500` is in doubt among them."""
        return None if self.separator == ";" else "."


def _rows(
    source: Source, separator: str, after: int = 0, block: str | None = None
) -> Iterator[tuple[int, list[str]]]:
    """The rows that follow the line `after`, or those in `block`, each with its last line."""
    lines = islice(source.lines(), after, None) if block is None else iter(io.StringIO(block))
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = after
    try:
        for row in reader:
            line += 1
            if after + reader.line_num != line:
                _check_quotes(source, line, row, separator)
                line = after + reader.line_num
            yield line, row
    except csv.Error:
        raise source.error(line + 1, "a cell is too long. Is a quotation mark left open?") from None


def _check_quotes(source: Source, line: int, row: list[str], separator: str) -> None:
    """A cell may span lines, but a stray quotation mark must not swallow whole rows."""
    inner = (text for cell in row for text in cell.split("\n")[1:])
    if any(text.count(separator) >= max(len(row) - 2, 2) for text in inner):
        raise source.error(line, "a quotation mark is left open, and hides the rows below it.")


def first_rows(source: Source, separator: str) -> list[tuple[int, list[str]]]:
    """The first rows that hold anything, as far as they can be split at `separator`."""
    head: list[tuple[int, list[str]]] = []
    # Either the separator is wrong, or reading the body meets the same fault.
    with suppress(ReadError):
        head.extend(islice((row for row in _rows(source, separator) if any(row[1])), _HEAD_ROWS))
    return head


def find_header(source: Source, layout: Layout, chosen: Chosen) -> tuple[Header, int]:
    """The row that most resembles a header, and how many required fields it names."""
    best, best_score = Header([], 1, ","), (0, 0)
    for separator in SEPARATORS:
        for line, row in first_rows(source, separator):
            if separator == " " and row[0] in COMMENT_MARKS:
                row = row[1:]
            if len(row) < 2 or len(row) > 1000 or not re.search(r"[^\W\deE]", "".join(row)):
                continue
            found = layout.candidates(row, chosen)
            score = (len(layout.covered(found)), len(found))
            if score > best_score:
                best, best_score = Header(row, line, separator), score
        if best_score[0] == len(layout.required):
            break
    return best, best_score[0]


def no_header(source: Source, layout: Layout) -> ReadError:
    """The error for a file in which no row names any field."""
    line, text = next((n, text) for n, text in enumerate(source.lines(), 1) if text.strip())
    matrix = " A matrix needs the zones along its first row and column." if layout is TRIPS else ""
    return source.error(
        line,
        f"the file starts with {quoted(text)}, and no row names the columns of a {layout.kind} "
        f"table: {', '.join(layout.required)}. Add such a row, or give your own names with "
        f"{option('columns')}.{matrix}",
    )


def read_table(source: Source, layout: Layout, header: Header, chosen: Chosen) -> Table:
    """The cells of each field, from the rows below `header`."""
    if not header.cells:
        raise no_header(source, layout)
    match = layout.match(header.cells, chosen, f"{source.name}, line {header.line}")
    positions = match.positions
    columns: dict[str, list[str]] = {field: [] for field in positions}
    lines = array("q")
    spellings: dict[str, str] = {}  # One copy of each id keeps the memory small.
    ids = [positions[field] for field in layout.ids if field in positions]
    ids = ids or [min(positions.values())]
    # Programs leave off the empty cells at the end of a row, but a cut file must not lose a value.
    needed = 1 + max(index for field, index in positions.items() if layout.is_vital(field))
    for batch_lines, cells in _batches(source, header, ids, needed):
        lines.extend(batch_lines)
        for field, index in positions.items():
            column = cells[index] if index < len(cells) else [""] * len(batch_lines)
            is_id = field in layout.ids
            columns[field] += map(spellings.setdefault, column, column) if is_id else column
    fields: dict[str, Cells] = dict(columns)
    return Table(
        source.name,
        fields,
        lambda row: f"line {lines[row]}",
        header.usual_mark,
        source.encoding_is_guess,
        match,
    )


def _batches(
    source: Source, header: Header, ids: list[int], needed: int
) -> Iterator[tuple[Sequence[int], Sequence[Sequence[str]]]]:
    """The line numbers and the columns of the data, some rows at a time."""
    start, line = source.offset_after(header.line), header.line
    if source.text.find('"', start) >= 0:  # A quoted cell may run on from one block to the next.
        yield from _transposed(data_rows(source, header, ids, needed))
        return
    for block in source.blocks(start):
        # The first block may open with a row of units.
        plain = _plain_columns(block, header, ids) if line > header.line else None
        if plain is None:
            yield from _transposed(data_rows(source, header, ids, needed, (line, block)))
        else:
            yield range(line + 1, line + 1 + len(plain[0])), plain
        line += block.count("\n")


def _transposed(
    rows: Iterator[tuple[int, list[str]]],
) -> Iterator[tuple[Sequence[int], Sequence[Sequence[str]]]]:
    while batch := list(islice(rows, 256)):  # Short batches keep the garbage collector idle.
        lines, cells = zip(*batch, strict=True)
        yield lines, list(zip_longest(*cells, fillvalue=""))


def _plain_columns(block: str, header: Header, ids: list[int]) -> list[list[str]] | None:
    """The columns of a block that has nothing but full rows of data, split in one go."""
    separator, width = header.separator, len(header.cells)
    if separator == " " or any(mark in block for mark in COMMENT_MARKS):
        return None
    cells = block.replace("\n", f"{separator}\n{separator}").split(separator)
    count = block.count("\n")
    if len(cells) != count * (width + 1) + 1 or cells[width :: width + 1].count("\n") != count:
        return None
    columns = [cells[index : -1 : width + 1] for index in range(width)]
    names = set(map(str.strip, set().union(*(columns[index] for index in ids))))
    is_odd = cells[-1] or not header.cells[-1] or names & {"", header.cells[ids[-1]].strip()}
    return None if is_odd else columns


def data_rows(
    source: Source,
    header: Header,
    ids: list[int],
    needed: int,
    part: tuple[int, str] | None = None,
) -> Iterator[tuple[int, list[str]]]:
    """The rows below `header` that hold data, each with at least `needed` cells.

    `part` limits them to a block of text, which comes with the number of the line above it.
    """
    width = named = len(header.cells)
    while not header.cells[named - 1].strip():
        named -= 1
    first, last = ids[0], ids[-1]
    repeated = header.cells[last]
    is_after_gap = True
    for line, row in _rows(source, header.separator, *(part or (header.line,))):
        is_ordinary = (
            not is_after_gap
            and len(row) == width
            and row[first]
            and row[last]
            and row[last] != repeated
            and not row[0].startswith(COMMENT_MARKS)
            and (width == named or not any(row[named:]))
        )
        if not is_ordinary:
            filled = [cell.strip() for cell in row if cell.strip()]
            if not filled:
                is_after_gap = True
                continue
            if len(row) == width and min(ids) > 0 and re.match(r"#\d", row[0]):
                cause = f"is {quoted(row[0])} a label, or a comment? Delete the # or the row."
                raise source.error(line, cause)
            if _is_remark(row, filled, header, ids) or (is_after_gap and _is_footnote(filled)):
                continue
            _check_width(source, line, row, header, named, needed)
        is_after_gap = False
        yield line, row


def _is_remark(row: list[str], filled: list[str], header: Header, ids: list[int]) -> bool:
    """Whether a row is a comment, the header once more, a total, a rule or a row of units."""
    if row[0].startswith(COMMENT_MARKS) and not SPREADSHEET_ERROR.fullmatch(filled[0]):
        return not any(cell.startswith("#") for cell in filled[1:])
    if filled == [cell.strip() for cell in header.cells if cell.strip()]:
        return True
    names = [row[index].strip() for index in ids if index < len(row) and row[index].strip()]
    if len(names) < len(ids) and normalise(filled[0]) in TOTALS:
        return True
    is_unnamed = not any(re.search(r"^[^([]*\w", name) for name in names)
    return is_unnamed and not any(map(numerals.is_number, filled))


def _is_footnote(filled: list[str]) -> bool:
    """Whether a row is a sentence, rather than data with the wrong separator."""
    text = filled[0]
    is_data = re.search(r"^\d|[,;\t|]\s*[\d.]+$", text) or (text[-1].isdigit() and ":" not in text)
    return len(filled) == 1 and " " in text and not is_data


def _check_width(
    source: Source, line: int, row: list[str], header: Header, named: int, needed: int
) -> None:
    text = quoted(header.separator.join(row))
    # Without separators to mark an empty cell, a short row could lack any of them.
    if len(row) < (named if header.separator == " " else needed):
        raise source.error(
            line,
            f"the row {text} has {len(row)} of the header's {named} cells. Is the file cut short? "
            "If the row is a remark, start it with #.",
        )
    extra = [cell for cell in row[named:] if cell.strip(" ;")]
    # Spreadsheets pad the header above a note in the margin. A number there has been pushed out.
    if (extra and len(row) > len(header.cells)) or any(map(numerals.is_number, extra)):
        hint = {
            ",": "A number or a name that holds a comma needs quotation marks.",
            " ": "A name that holds a space needs quotation marks.",
        }.get(header.separator, "Every column needs a name.")
        raise source.error(line, f"the row {text} has more cells than the header's {named}. {hint}")
