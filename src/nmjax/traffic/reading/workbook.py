"""Excel workbooks. A sheet becomes tab-separated text, with one line for each row."""

import csv
import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from nmjax.traffic.extras import require
from nmjax.traffic.reading import errors
from nmjax.traffic.reading.errors import ReadError

_MOST_ROWS = 2**20  # Excel's own limit.


def sheet_names(file: Path | io.BytesIO, name: str) -> list[str]:
    with _opened(file, name, values=True) as book:
        return [sheet.title for sheet in book.worksheets]


def sheet_as_text(file: Path | io.BytesIO, name: str, title: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    rows, size = [], 0
    with _opened(file, name, values=True) as book, _opened(file, name, values=False) as formulas:
        both = zip(_rows(book[title]), _rows(formulas[title]), strict=True)
        for line, (values, written) in enumerate(both, 1):
            # A program that writes formulas need not work them out, and they would pass for blanks.
            _check_formulas(values, written, f"{name}/{title}, line {line}")
            row = [_spelt(cell.value) for cell in values]
            while row and not row[-1]:
                row.pop()
            rows.append(row)
            size = max(size, len(row))
            if line > _MOST_ROWS or size * line > errors.MAX_TEXT_BYTES // 10:
                raise ReadError(f"{name}/{title} has too many cells: {line:,} rows of {size:,}.")
    writer.writerows(row + [""] * (size - len(row)) for row in rows)
    return text.getvalue().encode()


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # The declared ones are often wrong.
    return sheet.iter_rows()


def _check_formulas(values: tuple[Any, ...], written: tuple[Any, ...], place: str) -> None:
    for value, formula in zip(values, written, strict=True):
        if formula.data_type == "f" and value.value is None and value.data_type == "n":
            raise ReadError(
                f"{place}: the formula in {formula.coordinate} has never been worked out. Open the "
                "workbook in a spreadsheet program, and save it."
            )


def _spelt(value: Any) -> str:
    if value is None:
        return ""
    text = " ".join(str(value).split())
    # One more digit leaves no doubt that the point of a true number is a decimal point.
    is_doubtful = isinstance(value, float) and text[-4:-3] == "." and text[-3:].isdigit()
    return text + "0" if is_doubtful else text


@contextmanager
def _opened(file: Path | io.BytesIO, name: str, *, values: bool) -> Iterator[Any]:
    openpyxl = require("openpyxl", "Workbooks need")
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it cannot keep.
        # As a stream, since openpyxl judges a path by its suffix.
        stream = file.open("rb") if isinstance(file, Path) else io.BytesIO(file.getvalue())
        stack.enter_context(stream)
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=values)
            yield stack.enter_context(closing(book))
        except ReadError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, SyntaxError) as error:
            raise ReadError(f"{name} is a damaged workbook: {error}") from None
