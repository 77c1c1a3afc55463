"""Columns that fit no field, but look as if they should change the result."""

import re
from collections.abc import Iterable
from decimal import Decimal

from nmjax.traffic.options import option
from nmjax.traffic.reading.errors import quoted, warn
from nmjax.traffic.reading.table import Table

_OFF = {Decimal(0), "false", "no", "n", "none"}
_ON = {Decimal(1), "true", "yes", "y", "all", "open", "active", "existing"}
_USUALLY_ON = re.compile(
    "phf|factor|scale|weight|pce|pcu|active|open|enabled|status|allow|permit|access"
)


def telling(table: Table) -> list[str]:
    """The keys of the watched columns that hold anything but their neutral value."""
    keys = []
    for key in table.spare(None):
        neutral = _ON if _USUALLY_ON.search(table.header(key).casefold()) else _OFF
        values = {v.casefold() if isinstance(v, str) else v for v in table.values_of(key)}
        if values - neutral:
            keys.append(key)
    return keys


def complaint(table: Table, key: str) -> str:
    header = table.header(key)
    return (
        f"{table.name}: the column {quoted(header)} is not used. Say which field it is with "
        f"{option('columns')}, or confirm that with {option('ignore', [header])}."
    )


def warn_of(table: Table, keys: Iterable[str]) -> None:
    for key in keys:
        warn(complaint(table, key))
