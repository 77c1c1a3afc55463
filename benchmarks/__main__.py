"""Rerun the benchmarks, each in a process of its own, on a machine with nothing else to do."""

import argparse
import os
import platform
import subprocess
import sys
from importlib.metadata import version

from benchmarks.harness import publish

NAMES = (
    *("real_models", "dynamic_games", "sparse_models", "constrained"),
    *("games", "trust_region", "batches", "training", "scaling"),
    *("traffic_speed", "traffic_rules", "traffic_large", "traffic_gradient"),
    *("traffic_planning", "traffic_estimation"),
    *("minimization", "minimization_rules", "minimization_watchdog"),
    *("blocks", "minibatch", "importing"),
)


def describe_machine() -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numba", "scipy"))
    publish(
        "machine",
        f"Measured on {os.cpu_count()} {platform.machine()} cores with no accelerator, under "
        f"{platform.system()}, with Python {platform.python_version()}, {packages}.",
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    describe_machine()
    failed = [
        n for n in names if subprocess.run([sys.executable, "-m", f"benchmarks.{n}"]).returncode
    ]
    if failed:
        print(f"These failed, and keep their earlier tables: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
