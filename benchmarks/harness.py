"""Timing, tables and publication, shared by all benchmarks."""

import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

from nmjax.core.files import atomic_path

DOCS = Path(__file__).resolve().parent.parent / "docs"
FIGURES = DOCS / "figures"


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds taken by one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def warm_time(call: Callable[[], Any], budget: float = 0.2, least: int = 3) -> float:
    """Median seconds of a call that is already compiled, repeated for about `budget` seconds."""
    times: list[float] = []
    deadline = time.perf_counter() + budget
    while len(times) < least or time.perf_counter() < deadline:
        times.append(timed(call)[0])
    return statistics.median(times)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Floats get three significant digits."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
        return str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def publish(name: str, markdown: str) -> None:
    """Print a section, and put it in docs/benchmarks.md in place of the last one of that name."""
    print(markdown)
    page = DOCS / "benchmarks.md"
    section = f"<!-- {name} -->\n{markdown.strip()}\n<!-- /{name} -->"
    pattern = re.compile(f"<!-- {name} -->.*<!-- /{name} -->", re.DOTALL)
    text, found = pattern.subn(lambda _: section, page.read_text(encoding="utf-8"))
    with atomic_path(page) as scratch:
        scratch.write_text(text if found else f"{text}\n{section}\n", encoding="utf-8")
