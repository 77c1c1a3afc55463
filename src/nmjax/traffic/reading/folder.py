"""The files of a project, in a folder, an archive or a workbook."""

import os
import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from nmjax.traffic.ids import listing
from nmjax.traffic.reading.errors import ReadError
from nmjax.traffic.reading.source import kind_named, members, split_archive_path

DATABASE = "project_database.sqlite"
_DEPTH = 3
_TABLE = re.compile(r"([^.]+)(\.(csv|tsv|txt|tntp|xlsx|xlsm|omx))?(\.(gz|bz2|xz))?")


class Folder(NamedTuple):
    """`root / name` is a path that the readers take, for each of `names`."""

    root: Path
    names: list[str]

    def path(self, name: str) -> Path | None:
        """The file of that name, in any letter case."""
        found = [own for own in self.names if own.casefold() == name.casefold()]
        return self.root / found[0] if found else None

    def tables(self, *stems: str) -> list[Path]:
        """The tables at the top with one of these names, whatever their suffix."""
        return [self.root / name for name in self.names if _stem(name) in stems]

    def of_kind(self, kind: str, *stems: str) -> list[Path]:
        """The tables with a standard name; failing that, those whose name says what they hold."""
        named = [name for name in self.names if _stem(name) and kind_named(name) == kind]
        return self.tables(*stems) or [self.root / name for name in named]

    def only(self, paths: list[Path], cure: str) -> Path | None:
        if len(paths) > 1:
            raise ReadError(f"{self.root} has {listing(path.name for path in paths)}. {cure}")
        return paths[0] if paths else None


def _stem(name: str) -> str | None:
    match = _TABLE.fullmatch(name.casefold())
    return match[1].strip() if match and "/" not in name else None


def open_folder(path: str | os.PathLike[str]) -> Folder:
    """The project at `path`, or in the one folder below it that has a network."""
    root, (file, inner) = Path(path).expanduser(), split_archive_path(path)
    if file.is_dir():
        names = _walk(file)
    elif (packed := members(file)) is not None:
        prefix = f"{inner}/" if inner else ""
        names = [name.removeprefix(prefix) for name in packed if name.startswith(prefix)]
    else:
        file.stat()  # Raises if there is no such file.
        raise ReadError(f"{root} is a single table, not a project, so it needs a file of trips.")
    paths = [*map(PurePosixPath, names)]
    tables = [path for path in paths if _stem(path.name) and kind_named(path.name) == "network"]
    homes = {path.parent for path in paths if path.name == DATABASE} | {t.parent for t in tables}
    top = sorted(home for home in homes if len(home.parts) == min(len(h.parts) for h in homes))
    if not top:
        held = listing(sorted(names)) or "nothing"
        raise ReadError(f"{root} has no link.csv and no {DATABASE}. It holds {held}.")
    if len(top) > 1:
        raise ReadError(f"{root} has several projects. Name one, such as {root / top[0]}.")
    prefix = f"{top[0]}/" if top[0].parts else ""
    inside = sorted(name.removeprefix(prefix) for name in names if name.startswith(prefix))
    return Folder(root / top[0], inside)


def _walk(root: Path) -> list[str]:
    names = []
    for folder, below, files in os.walk(root):
        relative = Path(folder).relative_to(root)
        below[:] = [name for name in below if len(relative.parts) < _DEPTH and name[0] != "."]
        names += [(relative / name).as_posix() for name in files if name[0] not in ".~"]
    return names
