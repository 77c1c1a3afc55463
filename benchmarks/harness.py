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


def stopwatch(fn: Callable[..., Any], *inputs: Any) -> Callable[[], float]:
    return lambda: timed(lambda: fn(*inputs))[0]


def in_turns(*clocks: Callable[[], float], budget: float = 0.6) -> list[float]:
    """The median of each clock's seconds. They take turns, so a slow spell weighs on all alike."""
    rounds: list[list[float]] = []
    deadline = time.perf_counter() + budget
    while not rounds or time.perf_counter() < deadline:
        rounds.append([clock() for clock in clocks])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Floats get three significant digits."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
        return str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def publish(name: str, markdown: str, page: str = "benchmarks.md") -> None:
    """Print a section, and put it in a page of the docs in place of the last one of that name."""
    print(markdown)
    section = f"<!-- {name} -->\n{markdown.strip()}\n<!-- /{name} -->"
    pattern = re.compile(f"<!-- {name} -->.*<!-- /{name} -->", re.DOTALL)
    text, found = pattern.subn(lambda _: section, (DOCS / page).read_text(encoding="utf-8"))
    _write(DOCS / page, text if found else f"{text}\n{section}\n")


def publish_runs(name: str, markdown: str) -> None:
    """The same, for a table of single runs."""
    publish(name, markdown, "runs.md")


def headline(task: str, peer: str, ratio: float) -> None:
    """Set a row of the table that docs/benchmarks.md begins with."""
    print(row := f"| {task} | {peer} | {ratio:.3g} |")
    lines = (DOCS / "benchmarks.md").read_text(encoding="utf-8").split("\n")
    end = lines.index("", lines.index("| Task | Peer | Its time over nmjax's |"))
    same = [at for at in range(end) if lines[at].startswith(f"| {task} | {peer} |")]
    lines[slice(same[0], same[0] + 1) if same else slice(end, end)] = [row]
    _write(DOCS / "benchmarks.md", "\n".join(lines))


def _write(page: Path, text: str) -> None:
    with atomic_path(page) as scratch:
        scratch.write_text(text, encoding="utf-8")
