"""How many problems of each family the default solves, and at what cost, beside a release."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from benchmarks.harness import DOCS, checkout, publish, table
from benchmarks.scoreboard.families import FAMILIES

Record = dict[str, Any]
LABELS = {
    "games": "Published games",
    "economies": "Economies",
    "bimatrix": "Bimatrix games",
    "trajectories": "Trajectory games",
    "control": "Overtaking and cart-pole",
    "hock_schittkowski": "Hock-Schittkowski",
    "other_cutest": "Other CUTEst",
    "maros_meszaros": "Maros-Meszaros",
    "markets": "Sparse markets",
}
METHOD = """## Scoreboard

`python -m benchmarks.scoreboard` runs the default solver under `jit`. A run is solved if it ends
with `SUCCESS` and a separate judge agrees. Figures in brackets are the last release's. Times are
geometric means of ratios to that release's, so below 1 is a gain. The constants were chosen on
every other model, and on starts of the overtaking scene and the cart-pole.
"""


def measure(source: Path, family: str) -> list[Record]:
    command = [sys.executable, "-m", "benchmarks.scoreboard.measure", family]
    settings = os.environ | {"PYTHONPATH": str(source / "src")}
    return [*map(json.loads, subprocess.check_output(command, env=settings).splitlines())]


def runs_of(records: Iterable[Record], half: int | None = None) -> list[Record]:
    """Those of every other model; or in the family that has few models, every other run."""
    return [
        run
        for record in records
        for place, run in enumerate(record["runs"])
        if half in (None, (place if record["family"] == "control" else record["index"]) % 2)
    ]


def solved(runs: list[Record]) -> int:
    return sum(run["true"] and run["status"] == "SUCCESS" for run in runs)


def report(new: list[Record], old: list[Record]) -> str:
    def row(family: str) -> list[object]:
        sides = [[record for record in side if record["family"] == family] for side in (new, old)]

        def both(figure: Callable[[list[Record]], object]) -> str:
            return "{} ({})".format(*map(figure, sides))

        def median(values: Iterable[float]) -> str:
            return f"{statistics.median(values):,.0f}"

        def false(side: list[Record]) -> int:
            return sum(run["status"] == "SUCCESS" and not run["true"] for run in runs_of(side))

        pairs = [pair for pair in zip(*map(runs_of, sides), strict=True) if solved([*pair]) == 2]
        models = zip(*sides, strict=True)
        return [
            LABELS[family],
            *(
                both(lambda side, h=half: solved(runs_of(side, h)))
                + f" of {len(runs_of(sides[0], half))}"
                for half in (0, 1)
            ),
            both(false),
            both(lambda side: median(run["steps"] for run in runs_of(side))),
            both(lambda side: median(record["kernels"] for record in side)),
            statistics.geometric_mean(a["seconds"] / b["seconds"] for a, b in pairs),
            statistics.geometric_mean(a["first call"] / b["first call"] for a, b in models),
        ]

    header = ["Family", "Solved, tuned half", "Solved, other half", "Refused successes"]
    header += ["Median steps", "Median kernels", "Warm time", "First call"]
    return table(header, map(row, dict.fromkeys(record["family"] for record in new)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"print only these of: {', '.join(FAMILIES)}")
    parser.add_argument("--beside", default="f4e4232", help="the commit to compare with")
    options, new, old = parser.parse_args(), [], []
    with tempfile.TemporaryDirectory() as folder:
        release = checkout(options.beside, Path(folder))
        for family in options.families or FAMILIES:
            new += measure(DOCS.parent, family)
            old += measure(release, family)
    if options.families:
        print(report(new, old))
    else:
        publish("scoreboard", f"{METHOD}\n{report(new, old)}")


if __name__ == "__main__":
    main()
