"""From a path to clean text: archives, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import Any

from nmjax.traffic.ids import listing
from nmjax.traffic.options import option
from nmjax.traffic.reading import errors, workbook
from nmjax.traffic.reading.errors import ReadError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_COMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
_MEMBER_WORDS = {
    "network": {"net", "network", "link", "links", "edges", "roads"},
    "demand": {"trips", "trip", "demand", "od", "matrix"},
    "node": {"node", "nodes", "coordinates", "places"},
    "turn": {"turn", "turns", "movement", "movements"},
    "count": {"count", "counts", "measurement"},
}
_BLOCK = 2**16
_WORKBOOK = "is a workbook of a kind that is not read. Save it as .xlsx, or its sheet as CSV."
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
SQLITE = b"SQLite format 3\0"


@dataclass(frozen=True)
class Source:
    """The text of a file, with `\\n` line ends."""

    name: str
    text: str
    encoding_is_guess: bool = False

    def error(self, line: int, cause: str) -> ReadError:
        return ReadError(f"{self.name}, line {line}: {cause}")

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def offset_after(self, line: int) -> int:
        return sum(map(len, islice(self.lines(), line)))

    def blocks(self, start: int = 0) -> Iterator[str]:
        """The text from `start` on, in pieces of whole lines that fit the processor's cache."""
        while start < len(self.text):
            stop = self.text.find("\n", start + _BLOCK) + 1 or len(self.text)
            yield self.text[start:stop]
            start = stop

    def lines(self) -> Iterator[str]:
        """Each line with its end, split only as far as it is asked for."""
        return chain.from_iterable(map(io.StringIO, self.blocks()))


def load(path: str | os.PathLike[str], kind: str, encoding: str | None) -> Source:
    """Read a file as text. `kind` picks among the members of an archive, or a workbook's sheets."""
    return decode(*load_bytes(path, kind), encoding)


def load_bytes(path: str | os.PathLike[str], kind: str) -> tuple[str, bytes]:
    """The name and the unpacked content of a file. A sheet comes as tab-separated text."""
    name = os.fspath(path)
    file, member = split_archive_path(Path(name).expanduser())
    if file.is_dir():
        raise ReadError(f"{name} is a folder. Name a file in it, or read it as a project.")
    content: Path | bytes = file
    if not starts_with(file, _ZIP):
        if file.is_file() and file.stat().st_size > errors.MAX_TEXT_BYTES:
            raise _too_large(name)
        with file.open("rb") as stream:
            content = _read_limited(stream, name)
    with _unpacking(name):
        if isinstance(content, Path) or content.startswith(_ZIP):
            name, content = _unzip(content, str(file), member, kind)
        elif member:
            raise ReadError(f"{file} is not a zip archive, so it cannot hold {member!r}.")
    with _unpacking(name):
        for signature, compressor in _COMPRESSORS.items():
            if content.startswith(signature):
                content = _read_limited(compressor.open(io.BytesIO(content)), name)
    return name, content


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
        if _is_workbook(archive, str(file)):
            return workbook.sheet_names(file, str(file))
        return _visible(archive)


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except ReadError:
        raise
    except (zipfile.BadZipFile, *_DAMAGE) as error:
        raise ReadError(f"{name} cannot be unpacked; it may be cut short: {error}") from None


def split_archive_path(path: Path) -> tuple[Path, str | None]:
    """Split `city.zip/net.tntp` into the archive and its member."""
    for parent in path.parents:
        if parent.is_file():
            return parent, path.relative_to(parent).as_posix()
    return path, None


def _too_large(name: str) -> ReadError:
    return ReadError(f"{name} holds more than the limit of {errors.MAX_TEXT_BYTES:,} bytes.")


def _read_limited(stream: Any, name: str) -> bytes:
    blocks, size = [], 0
    while block := stream.read(2**22):
        size += len(block)
        if size > errors.MAX_TEXT_BYTES:
            raise _too_large(name)
        blocks.append(block)
    return b"".join(blocks)


def _unzip(
    content: Path | bytes, name: str, member: str | None, kind: str, nested: bool = False
) -> tuple[str, bytes]:
    file = content if isinstance(content, Path) else io.BytesIO(content)
    with zipfile.ZipFile(file) as archive:
        if _is_workbook(archive, name):
            sheet = _pick(workbook.sheet_names(file, name), name, member, kind)
            return f"{name}/{sheet}", workbook.sheet_as_text(file, name, sheet)
        if nested:
            raise ReadError(f"{name} is an archive within an archive. Unpack the outer one.")
        chosen = _pick(_visible(archive), name, member, kind)
        name = f"{name}/{chosen}"
        if archive.getinfo(chosen).file_size > errors.MAX_TEXT_BYTES:
            raise _too_large(name)
        with archive.open(chosen) as stream:
            data = _read_limited(stream, name)
    return _unzip(data, name, None, kind, nested=True) if data.startswith(_ZIP) else (name, data)


def _is_workbook(archive: zipfile.ZipFile, name: str) -> bool:
    """Whether it is one that can be read. Other workbooks, and oversized ones, are refused."""
    names = archive.namelist()
    if "[Content_Types].xml" not in names and "mimetype" not in names:
        return False
    if "xl/workbook.xml" not in names:
        raise ReadError(f"{name} {_WORKBOOK}")
    if sum(entry.file_size for entry in archive.infolist()) > errors.MAX_TEXT_BYTES:
        raise _too_large(name)
    return True


def _visible(archive: zipfile.ZipFile) -> list[str]:
    names = archive.namelist()
    return [n for n in names if not n.endswith("/") and not re.search(r"(^|/)\.[^./]", n)]


def _pick(files: list[str], name: str, member: str | None, kind: str) -> str:
    if member is not None:
        chosen = [n for n in files if n == member]
    elif len(files) == 1:
        chosen = files
    else:
        chosen = [n for n in files if kind_named(n) == kind]
    if len(chosen) != 1:
        raise ReadError(
            f"{name} holds {listing(files) or 'no file'}. Name the {kind} file among them by "
            f"a path such as {name}/{(chosen or files or ['FILE'])[0]}."
        )
    return chosen[0]


def kind_named(member: str) -> str | None:
    """What a file's name says that it holds: `network_trips.csv` holds demand."""
    words = re.findall("[a-z]+", PurePosixPath(member).name.lower())
    kinds = [kind for word in words for kind, known in _MEMBER_WORDS.items() if word in known]
    return kinds[-1] if kinds else None


def decode(name: str, data: bytes, code_page: str | None) -> Source:
    if data.startswith(SQLITE):
        raise ReadError(f"{name} is a database. If it is AequilibraE's, read it as a project.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ReadError(f"{name} {_WORKBOOK}")
    if code_page is not None:
        try:
            b" ".decode(code_page, "ignore")
        except LookupError:
            raise ValueError(f"{option('encoding')} is {code_page!r}, which is unknown.") from None
    encoding = _marked_encoding(data) or ("utf-8" if _is_utf8(data) else code_page)
    try:
        text = _guess(data) if encoding is None else data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        cause = f"this is not valid {error.encoding} text. Save the file as UTF-8."
        raise ReadError(f"{name}, line {line}: {cause}") from None
    text = _tidy(text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ReadError(
            f"{name}, line {line}: a zero byte shows that this is not TNTP or CSV text."
        )
    if not text or text.isspace():
        raise ReadError(f"{name} is empty.")
    return Source(name, text, encoding_is_guess=encoding is None)


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of wide digits, give away."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096].rstrip(b"\0")
    zeros = tuple(head[offset::4].count(0) > len(head) / 16 for offset in range(4))
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get(zeros)  # type: ignore[arg-type]


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode("utf-8"))
    except UnicodeDecodeError:
        return False


def _guess(data: bytes) -> str:
    """Windows-1252 for the bytes that are not UTF-8, so that one stray byte spoils no other."""
    legacy = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}
    return data.decode("utf-8", "surrogateescape").translate(legacy)


def _tidy(text: str) -> str:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        # Invisible leftovers of pasting, and of joining files.
        text = text.replace("\ufeff", "").replace("\u200b", "")
    return text.rstrip("\x1a\0")
