"""Markdown tables in which names stay plain text."""

import re
from collections.abc import Iterable, Sequence

_MARKUP = re.compile(r"[\\`*_\[\]|$~]")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column is set left and the others right, so that it reads well unrendered too."""
    lines = [[_escape(cell) for cell in line] for line in (header, *rows)]
    widths = [max(4, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])

    def render(line: list[str]) -> str:
        cells = [line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]
        return "| " + " | ".join(cells) + " |"

    return "\n".join(map(render, lines))


def _escape(text: str) -> str:
    text = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;")
    return _MARKUP.sub(r"\\\g<0>", text)
