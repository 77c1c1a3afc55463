import os

# Test processes share the cores, and LAPACK's threads spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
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

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
