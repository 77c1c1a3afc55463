import os

# Test processes share the cores, and LAPACK's threads spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
if jax.__version_info__ < (0, 11):
    # The code generator that a plain `solve` picks, for the tests' own `jit` too: most of the
    # suite's time is compilation.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
