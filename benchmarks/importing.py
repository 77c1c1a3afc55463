"""What `import nmjax` adds to importing JAX and Equinox."""

import statistics
import subprocess
import sys

from benchmarks.harness import publish

SCRIPT = """
from time import perf_counter as now
start = now()
import jax, equinox
middle = now()
import nmjax
print(middle - start, now() - middle)
"""
RUNS = 9


def main() -> None:
    outputs = [subprocess.check_output([sys.executable, "-c", SCRIPT]) for _ in range(RUNS)]
    times = [[float(word) for word in output.split()] for output in outputs]
    theirs, ours = map(statistics.median, zip(*times, strict=True))
    publish(
        "importing",
        f"""## Import time

`python -m benchmarks.importing`, the median of {RUNS} fresh processes. JAX and Equinox take
{theirs:.2f} s to import, and nmjax adds {ours:.3f} s, or {ours / theirs:.2f} times that.
""",
    )


if __name__ == "__main__":
    main()
