"""From a path to a file's text or a sheet's cells."""

import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import openpyxl
from charset_normalizer import from_bytes
from xopen import xopen

from nmjax.traffic.ids import listing
from nmjax.traffic.options import option
from nmjax.traffic.reading import errors
from nmjax.traffic.reading.errors import ReadError
from nmjax.traffic.reading.numerals import Number

_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_DAMAGE = (OSError, EOFError, LookupError, RuntimeError, SyntaxError, TypeError, ValueError)
_MEMBER_WORDS = {
    "network": "net network link links edges roads",
    "demand": "trips trip demand od matrix",
    "node": "node nodes coordinates places",
    "turn": "turn turns movement movements",
    "count": "count counts measurement",
}
_KINDS = {word: kind for kind, words in _MEMBER_WORDS.items() for word in words.split()}
_WORKBOOK = "is a workbook of a kind that is not read. Save it as .xlsx, or its sheet as CSV."
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
SQLITE = b"SQLite format 3\0"
Sheet = list[list[str]]


class Source(NamedTuple):
    """The text of a file, with `\\n` line ends; or else the rows of a `sheet`."""

    name: str
    text: str = ""
    encoding_is_guess: bool = False
    sheet: Sheet | None = None

    def error(self, line: int, cause: str) -> ReadError:
        return ReadError(f"{self.name}, line {line}: {cause}")

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def lines(self) -> Iterator[str]:
        return map(re.Match.group, re.finditer(r".*\n|.+", self.text))


def unpack(path: str | os.PathLike[str], kind: str) -> tuple[str, bytes | Sheet]:
    """The name and content of a file. `kind` picks among an archive's members, or among sheets."""
    file, member = split_archive_path(path)
    if file.is_dir():
        raise ReadError(f"{path} is a folder. Name a file in it, or read it as a project.")
    with file.open("rb") as stream:
        return _unpack(str(file) if member else os.fspath(path), stream, member, kind)


def _unpack(name: str, stream: Any, member: str | None, kind: str) -> tuple[str, bytes | Sheet]:
    with _unpacking(name):
        if stream.peek(4).startswith(_ZIP):
            archive = zipfile.ZipFile(stream)
            chosen = _pick(_members(name, archive), name, member, kind)
            if _is_workbook(archive):
                return f"{name}/{chosen}", _sheet(stream, chosen, f"{name}/{chosen}")
            _check_size(f"{name}/{chosen}", archive.getinfo(chosen).file_size)
            return _unpack(f"{name}/{chosen}", archive.open(chosen), None, kind)
        if member:
            raise ReadError(f"{name} is not a zip archive, so it cannot hold {member!r}.")
        packed = io.BytesIO(stream.read(errors.MAX_TEXT_BYTES + 1))  # Its name could mislead.
        content = xopen(packed, "rb", threads=0).read(errors.MAX_TEXT_BYTES + 1)
    _check_size(name, len(content))
    return name, content


def decode(name: str, content: bytes | Sheet, code_page: str | None) -> Source:
    if not isinstance(content, bytes):
        return Source(name, sheet=content)
    if content.startswith(SQLITE):
        raise ReadError(f"{name} is a database. If it is AequilibraE's, read it as a project.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ReadError(f"{name} {_WORKBOOK}")
    # Almost any bytes are valid as UTF-16 or in a code page, so those must not come first.
    allowed = _WIDE if b"\0" in content[:4096].rstrip(b"\0") else ["utf_8", code_page or "cp1252"]
    readings = from_bytes(content, threshold=1e9, cp_isolation=allowed, preemptive_behaviour=False)
    found = max(readings, key=lambda own: own.encoding == "utf_8", default=None)
    if found is None or "\0" in (text := str(found).rstrip("\x1a\0")):
        raise ReadError(f"{name} is not text. Save it as UTF-8, or give its {option('encoding')}.")
    # The last two are invisible leftovers of joining files, and of pasting.
    text = re.sub("\r\r?\n|\r", "\n", text).replace("\ufeff", "").replace("\u200b", "")
    if not text or text.isspace():
        raise ReadError(f"{name} is empty.")
    return Source(name, text, found.encoding == "cp1252" and code_page is None)


def starts_with(file: Path, signatures: bytes | tuple[bytes, ...]) -> bool:
    """Whether a regular file has a signature. A pipe must not be read twice."""
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return stream.read(16).startswith(signatures)


def members(file: Path) -> list[str] | None:
    """The files in a zip archive or the sheets of a workbook; `None` for anything else."""
    if not starts_with(file, _ZIP):
        return None
    with _unpacking(str(file)), zipfile.ZipFile(file) as archive:
        return _members(str(file), archive)


def split_archive_path(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split `city.zip/net.tntp` into the archive and its member."""
    path = Path(given).expanduser()
    for parent in filter(Path.is_file, path.parents):
        return parent, path.relative_to(parent).as_posix()
    return path, None


def kind_named(member: str) -> str | None:
    """What a file's name says that it holds: `network_trips.csv` holds demand."""
    words = re.findall("[a-z]+", PurePosixPath(member).name.lower())
    return next(filter(None, map(_KINDS.get, reversed(words))), None)


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it cannot keep.
        try:
            yield
        except ReadError:
            raise
        except (*_DAMAGE, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
            raise ReadError(f"{name} cannot be unpacked; it may be cut short: {error}") from None


def _check_size(name: str, size: int) -> None:
    if size > errors.MAX_TEXT_BYTES:
        raise ReadError(f"{name} holds more than the limit of {errors.MAX_TEXT_BYTES:,} bytes.")


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "mimetype"} & set(archive.namelist()))


def _members(name: str, archive: zipfile.ZipFile) -> list[str]:
    if not _is_workbook(archive):
        return [own for own in archive.namelist() if not re.search(r"/$|(^|/)\.[^./]", own)]
    if "xl/workbook.xml" not in archive.namelist():
        raise ReadError(f"{name} {_WORKBOOK}")
    _check_size(name, sum(entry.file_size for entry in archive.infolist()))
    return [sheet.title for sheet in openpyxl.load_workbook(archive.fp, read_only=True).worksheets]


def _pick(files: list[str], name: str, member: str | None, kind: str) -> str:
    chosen = [own for own in files if len(files) == 1 or kind_named(own) == kind]
    chosen = chosen if member is None else [own for own in files if own == member]
    if len(chosen) != 1:
        raise ReadError(
            f"{name} holds {listing(files) or 'no file'}. Name the {kind} file among them by "
            f"a path such as {name}/{(chosen or files or ['FILE'])[0]}."
        )
    return chosen[0]


def _sheet(stream: Any, title: str, name: str) -> Sheet:
    sheets = [openpyxl.load_workbook(stream, True, data_only=only)[title] for only in (True, False)]
    for sheet in sheets:
        sheet.reset_dimensions()  # The declared ones are often wrong.
    rows: Sheet = []
    width = 0
    for line, (values, written) in enumerate(zip(*sheets, strict=True), 1):
        # A program that writes formulas need not work them out, and they would pass for blanks.
        for value, formula in zip(values, written, strict=True):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                cause = f"the formula in {formula.coordinate} has never been worked out"
                raise ReadError(f"{name}, line {line}: {cause}. Save it in a spreadsheet program.")
        rows.append([_cell(cell.value) for cell in values])
        width = max([width, *(index for index, cell in enumerate(rows[-1], 1) if cell)])
        _check_size(name, line * max(10 * width, 400))  # Even an empty row takes time and memory.
    return [row[:width] + [""] * (width - len(row)) for row in rows]


def _cell(value: Any) -> str:
    if type(value) in (int, float):
        return Number(value)
    return "" if value is None else " ".join(str(value).split())
