"""How many problems of each family the default solves, and at what cost, beside a release."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from benchmarks.harness import DOCS, RELEASE, checkout, run_parts, table

Record = dict[str, Any]
Sides = tuple[list[Record], list[Record]]  # Today's, and the release's.

# With the stride that leaves a few models of each to be timed.
FAMILIES = {
    "games": ("Published games", 13),
    "economies": ("Economies", 17),
    "bimatrix": ("Bimatrix games", 4),
    "trajectories": ("Trajectory games", 11),
    "control": ("Overtaking and cart-pole", 5),
    "hock_schittkowski": ("Hock-Schittkowski", 53),
    "other_cutest": ("Other CUTEst", 35),
    "maros_meszaros": ("Maros-Meszaros", 21),
    "markets": ("Sparse markets", 2),
}


def solved() -> str:
    return counts({family: _beside_the_release(family, 1) for family in FAMILIES})


def counts(records: dict[str, Sides]) -> str:
    def row(family: str) -> list[object]:
        def both(figure: Callable[[list[Record]], object]) -> str:
            return "{} ({})".format(*map(figure, records[family]))

        def half(number: int) -> str:
            found = both(lambda side: sum(run["true"] for run in _runs(side, number)))
            return f"{found} of {len(_runs(records[family][0], number))}"

        by_ipopt = [record["ipopt"] for record in records[family][0]]
        return [
            FAMILIES[family][0],
            *map(half, (0, 1)),
            "" if None in by_ipopt else sum(by_ipopt),
            both(lambda side: sum(r["status"] == "SUCCESS" and not r["true"] for r in _runs(side))),
            both(lambda side: _median(run["steps"] for run in _runs(side))),
            both(lambda side: _median(record["kernels"] for record in side)),
        ]

    header = ["Family", "Solved, tuned half", "Solved, other half", "IPOPT, both halves"]
    header += ["Refused successes", "Median steps", "Median kernels"]
    return f"""## Scoreboard

`python -m benchmarks.scoreboard solved` runs the default solver under `jit`. A run is solved if it
ends with `SUCCESS` and a separate judge agrees. Figures in brackets are the last release's. The
constants were chosen on every other model, on starts of the overtaking scene and the cart-pole, and
on all of CUTEst's problems. The others of CUTEst are the small ones that IPOPT solves.

{table(header, map(row, records))}
"""


def times() -> str:
    rows = []
    for family, (label, stride) in FAMILIES.items():
        sides = _beside_the_release(family, stride)
        runs = [(a, b) for a, b in zip(*map(_runs, sides), strict=True) if a["true"] and b["true"]]
        warm = statistics.geometric_mean(a["seconds"] / b["seconds"] for a, b in runs)
        firsts = (a["first call"] / b["first call"] for a, b in zip(*sides, strict=True))
        rows.append([label, len(sides[0]), len(runs), warm, statistics.geometric_mean(firsts)])
        print(*rows[-1], file=sys.stderr, flush=True)
    means = (statistics.geometric_mean(row[column] for row in rows) for column in (3, 4))
    rows.append(["Geometric mean", "", "", *means])
    return f"""### Times on the scoreboard

`python -m benchmarks.scoreboard times` takes evenly spaced models of each family, and the runs that
both sides solve. Each figure is a geometric mean of today's times over the last release's, so below
1 is a gain.

{table(["Family", "Models", "Runs", "Warm time", "First call under `jit`"], rows)}
"""


def _beside_the_release(family: str, stride: int) -> Sides:
    def measure(source: Path) -> list[Record]:
        command = [sys.executable, "-m", "benchmarks.scoreboard.measure", family, str(stride)]
        settings = os.environ | {"PYTHONPATH": str(source / "src")}
        return [*map(json.loads, subprocess.check_output(command, env=settings).splitlines())]

    with tempfile.TemporaryDirectory() as folder:
        return measure(DOCS.parent), measure(checkout(RELEASE, Path(folder)))


def _runs(records: Iterable[Record], half: int | None = None) -> list[Record]:
    """Those of every other model; or in the family that has few models, every other run."""
    return [
        run
        for record in records
        for place, run in enumerate(record["runs"])
        if half in (None, (place if record["family"] == "control" else record["index"]) % 2)
    ]


def _median(values: Iterable[float]) -> str:
    return f"{statistics.median(values):,.0f}"


if __name__ == "__main__":
    run_parts(__doc__, "scoreboard ", solved, times)
