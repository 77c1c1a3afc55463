"""A second process finds the first one's program in JAX's persistent cache."""

import os
import subprocess
import sys

SCRIPT = """
import jax, numpy as np, nmjax as nm
jax.monitoring.register_event_listener(lambda event, **_: print(event))
firms = {k: nm.Player(lambda x, _, k=k: x[k] * (x["a"] + x["b"] - 9), lower=0.0) for k in "ab"}
game = nm.Game(firms, shared_ineq=lambda x, cap: x["a"] + x["b"] - cap)
output = lambda cap: nm.solve(game, dict(a=0.0, b=0.0), cap, solver=nm.InteriorPoint()).x["a"]
assert np.allclose(jax.jit(jax.vmap(jax.grad(output)))(np.linspace(1, 5, 9)), 0.5)
"""


def test_a_batch_of_gradients_is_compiled_once_for_all_processes(tmp_path):
    def events(hash_seed):
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "PYTHONHASHSEED": hash_seed,
        }
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.check_output(command, env=os.environ | settings, text=True)

    assert "cache_misses" in events("1")
    again = events("2")
    assert "cache_hits" in again and "cache_misses" not in again
