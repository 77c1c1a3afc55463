import gc
import os
import re
from pathlib import Path

# Test processes share the cores, and LAPACK's threads spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# Most of the suite's time is compilation, so XLA optimises little. That halves it.
_QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
]
if jax.__version_info__ < (0, 11):
    _QUICK.append("--xla_cpu_use_fusion_emitters=false")  # As a plain `solve` chooses.
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK))

gc.set_threshold(
    100_000
)  # Tracing makes objects so fast that collecting takes a tenth of its time.

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    slow = "|".join(Path(__file__).with_name("slow.txt").read_text().splitlines()[1:])
    for item in items:
        if re.search(slow, item.nodeid):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Each takes hundreds of memory maps, and a process may have only 65,530."""
    yield
    jax.clear_caches()
