"""Timing, tables and publication, shared by all benchmarks."""

import argparse
import fcntl
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from nmjax.core.files import atomic_path

DOCS = Path(__file__).resolve().parent.parent / "docs"
FIGURES = DOCS / "figures"
RELEASE = "f4e4232"


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds taken by one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def warm_time(call: Callable[[], Any], budget: float = 0.2, least: int = 3) -> float:
    """Median seconds of a call that is already compiled, repeated for about `budget` seconds."""
    return in_turns(stopwatch(call), budget=budget, least=least)[0]


def stopwatch(fn: Callable[..., Any], *inputs: Any) -> Callable[[], float]:
    return lambda: timed(lambda: fn(*inputs))[0]


def in_turns(*clocks: Callable[[], float], budget: float = 0.6, least: int = 1) -> list[float]:
    """The median of each clock's seconds. They take turns, so a slow spell weighs on all alike."""
    rounds: list[list[float]] = []
    deadline = time.perf_counter() + budget
    while len(rounds) < least or time.perf_counter() < deadline:
        rounds.append([clock() for clock in clocks])
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def repeated(solve: Callable[..., Any]) -> Callable[..., Any]:
    """`solve(x0, ...)`, so many times in one compiled loop."""

    solve = jax.jit(solve)  # So that it is traced once.

    @jax.jit
    def run(count: jax.Array, twins: jax.Array, *rest: Any) -> Any:
        # XLA cannot know that the two rows are one start, so it must solve in every turn.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, twins[0], *rest))
        return jax.lax.fori_loop(0, count, lambda turn, _: solve(twins[turn % 2], *rest), blank)

    return run


def one_and_looped(
    run: Callable[..., Any], *inputs: Any, budget: float = 0.1
) -> tuple[float, float]:
    """Seconds of a call that solves once, and of one turn among many."""
    once = warm_time(partial(run, jnp.asarray(1), *inputs), budget, least=1)
    count = max(int(budget / 3 / once), 1)
    return once, warm_time(partial(run, jnp.asarray(count), *inputs), budget, least=1) / count


def checkout(commit: str, folder: Path) -> Path:
    """The folder, with that commit's `src` in it."""
    archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=DOCS.parent)
    subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
    return folder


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

    def replace(old: str) -> str:
        text, found = pattern.subn(lambda _: section, old)
        return text if found else f"{text}\n{section}\n"

    _edit(page, replace)


def publish_runs(name: str, markdown: str) -> None:
    """The same, for a table of single runs."""
    publish(name, markdown, "runs.md")


def headline(task: str, peer: str, ratio: float) -> None:
    """Set a row of the table that docs/benchmarks.md begins with."""
    print(row := f"| {task} | {peer} | {ratio:.3g} |")

    def replace(old: str) -> str:
        lines = old.split("\n")
        end = lines.index("", lines.index("| Task | Peer | Its time over nmjax's |"))
        same = [at for at in range(end) if lines[at].startswith(f"| {task} | {peer} |")]
        lines[slice(same[0], same[0] + 1) if same else slice(end, end)] = [row]
        return "\n".join(lines)

    _edit("benchmarks.md", replace)


def run_parts(description: str | None, prefix: str, *parts: Callable[[], str]) -> None:
    """Publish the sections that the command line names, or else all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(by_name)}")
    for name in parser.parse_args().names or by_name:
        publish(prefix + name, by_name[name]())


def _edit(page: str, change: Callable[[str], str]) -> None:
    # Benchmarks that run side by side share a page.
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        text = change((DOCS / page).read_text(encoding="utf-8"))
        with atomic_path(DOCS / page) as scratch:
            scratch.write_text(text, encoding="utf-8")
