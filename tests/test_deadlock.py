"""Batched gradients finish, although two batched LAPACK calls could wait for each other."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks.endurance import layer_gradients


def test_batched_gradients_of_a_layer_finish():
    script = "from benchmarks.endurance import *; assert call_often(20, 1024, 4)[-1] > 1000"
    # The flags of conftest.py change XLA's schedule so that the calls do not meet.
    root, settings = Path(__file__).parents[1], os.environ | {"XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-c", script], cwd=root, env=settings, check=True, timeout=300)


@pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="its LAPACK calls never block")
def test_no_stage_of_the_default_hands_lapack_a_batch():
    program = layer_gradients(13, np.float64).lower(np.zeros((77, 13))).as_text()
    calls = re.findall(r"custom_call @lapack.*", program)
    assert calls
    assert [call for call in calls if "tensor<77x" in call] == []
