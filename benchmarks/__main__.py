"""Rerun the benchmarks, each in a process of its own, on a machine with nothing else to do."""

import argparse
import functools
import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

from benchmarks.harness import DOCS, publish

# These only count steps and successes, so they may run side by side. The longest come first.
UNTIMED = (
    *("scoreboard solved", "dynamic_games reliability", "trust_region"),
    *("constrained filter", "minimization_rules", "minimization_watchdog", "macmpec values"),
)
TIMED = (
    *("quadratic", "markets", "macmpec times", "nl_files"),
    *("batches", "training mixed", "training compiling", "games"),
    *("dynamic_games speed", "control", "constrained ipopt", "minimization"),
    *("sparse_models models", "sparse_models horizons", "scaling", "blocks", "minibatch"),
    *("traffic_speed", "traffic_rules", "traffic_large", "traffic_gradient"),
    *("traffic_planning", "traffic_choice", "traffic_estimation", "importing", "scoreboard times"),
)
FINISHED = DOCS.parent / ".benchmarks-finished"


def describe_machine() -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numba", "scipy"))
    publish(
        "machine",
        f"Measured on {os.cpu_count()} {platform.machine()} cores with no accelerator, under "
        f"{platform.system()}, with Python {platform.python_version()}, {packages}.",
    )


def finished() -> set[str]:
    return set(FINISHED.read_text().splitlines()) if FINISHED.exists() else set()


def run(part: str, recorded: bool) -> bool:
    began = time.perf_counter()
    good = not subprocess.run([sys.executable, "-m", *f"benchmarks.{part}".split()]).returncode
    minutes = (time.perf_counter() - began) / 60
    print(f"== {part} {'finished' if good else 'failed'} after {minutes:.1f} min", flush=True)
    if good and recorded:
        with FINISHED.open("a") as record:
            print(part, file=record)
    return good


def main() -> int:
    modules = sorted({part.split()[0] for part in UNTIMED + TIMED})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(modules)}")
    names = parser.parse_args().names
    if unknown := set(names) - set(modules):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    if not names and finished():
        print(f"Going on with an unfinished run. To begin afresh, delete {FINISHED.name}.")

    def is_due(part: str) -> bool:
        return part.split()[0] in names if names else part not in finished()

    describe_machine()
    untimed, timed = ([*filter(is_due, parts)] for parts in (UNTIMED, TIMED))
    attempt = functools.partial(run, recorded=not names)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outcomes = [*pool.map(attempt, untimed)]
    outcomes += map(attempt, timed)
    if failed := [part for part, good in zip(untimed + timed, outcomes, strict=True) if not good]:
        print(f"These failed, and keep their earlier tables: {', '.join(failed)}", file=sys.stderr)
    if finished() >= {*UNTIMED, *TIMED}:
        FINISHED.unlink()
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
