"""Like calls, run as one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from nmjax.tracing.together import together


def own(parts, i):
    unused = [jnp.tan(part) for part in parts]
    return {"wave": (i + 1.5) * jnp.sin(parts[i]), "none": None, "first": parts[0][: len(unused)]}


def calls(parts):
    return [*(partial(own, parts, i) for i in (1, 2, 3)), lambda: jnp.cos(parts[0])]


def test_like_calls_are_traced_as_one_with_the_same_values_and_slopes():
    parts = list(np.random.default_rng(0).normal(size=(4, 5)))
    joint, apart = (lambda x: together(calls(x))), (lambda x: [call() for call in calls(x)])
    names = [equation.primitive.name for equation in jax.make_jaxpr(joint)(parts).eqns]
    assert names.count("sin") == 1 and "tan" not in names
    for transform in jax.jit, jax.jacrev:
        jax.tree.map(assert_allclose, transform(joint)(parts), transform(apart)(parts))


def test_effects_are_kept():
    seen = []

    def noisy(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return 2 * x

    assert jax.jit(lambda a, b: together([partial(noisy, a), partial(noisy, b)]))(1.0, 3.0) == [
        2,
        6,
    ]
    jax.effects_barrier()
    assert sorted(seen) == [1, 3]
