import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from nmjax import problems


def test_multistart_finds_the_five_equilibria_of_a3():
    case = problems.get("A3")
    found = nm.multistart(case.problem, case.starts[0])
    assert all(solution.success for solution in found)
    points = sorted(np.hstack(solution.x).tolist() for solution in found)
    assert_allclose(points, sorted(np.hstack(x).tolist() for x in case.solutions), atol=2e-6)


def test_multistart_takes_ones_own_starts_and_drops_failures():
    roots = nm.Equations(lambda x, args: x**2 - args)
    starts = np.array([1.0, 5.0, -1.0, np.nan])
    assert_allclose([s.x for s in nm.multistart(roots, starts, 4.0, count=None)], [2, -2])
    assert nm.multistart(roots, starts, -4.0, count=None) == []
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda args: nm.multistart(roots, 1.0, args))(4.0)


def test_multistart_tells_solutions_apart_beside_a_large_variable():
    roots = nm.Equations(lambda x, args: [x[0] ** 2 - 1, x[1] - 1e6])
    found = nm.multistart(roots, np.array([[2.0, 0], [-2, 0], [3, 0]]), count=None)
    assert_allclose([solution.x for solution in found], [[1, 1e6], [-1, 1e6]])


SHARDED = """
import re
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import nmjax as nm
from tests.support.games import *

def solve(args):
    return outputs_and_price(nm.solve(COURNOT, [0.0, 0.0], args))

args = CAPPED + np.linspace(0.1, 3, 64)[:, None] * [0, 0, 1]
program = nm.shard_batch(solve).lower(args).compile()
assert not re.search("all-reduce|all-gather|all-to-all|collective-", program.as_text())
found = program(args)
assert len(found.sharding.device_set) == 2
np.testing.assert_allclose(found, jax.vmap(cournot_equilibrium)(args), atol=1e-8)

# Users' own shard_map checks which values vary between devices, in the derivative too.
mesh, split = jax.sharding.Mesh(jax.devices(), ("i",)), jax.P("i")
own = jax.shard_map(jax.vmap(jax.jacrev(solve)), mesh=mesh, in_specs=split, out_specs=split)
expected = jax.vmap(jax.jacrev(cournot_equilibrium))(args)
np.testing.assert_allclose(jax.jit(own)(args), expected, atol=1e-8)
bowl = nm.Minimization(lambda x, a: (x - a[2]) ** 2)
lowest = jax.vmap(lambda a: nm.solve(bowl, 0.0, a).x)
found = jax.shard_map(lowest, mesh=mesh, in_specs=split, out_specs=split)
np.testing.assert_allclose(jax.jit(found)(args), args[:, 2])
try:
    nm.shard_batch(solve)(args[:7])
except ValueError as error:
    print(error)
"""


def test_a_sharded_batch_exchanges_nothing_between_devices():
    root = Path(__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", SHARDED], cwd=root, env=os.environ, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert "cannot be split over 2 devices" in done.stdout
