"""`BlockMinimization` keeps the promises of `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import nmjax as nm
from tests.support.compilations import compilations
from tests.support.compiling import quick_jit


class AtMost(nm.ConvexSet):
    """Caps the first `count` entries."""

    cap: float
    count: int

    def project(self, x):
        return jnp.concatenate([jnp.minimum(x[: self.count], self.cap), x[self.count :]])


def test_named_blocks_of_mixed_forms_solve_in_float32_and_compile_once():
    def distance(x, target):
        return sum(jnp.sum((block - target) ** 2) for block in x.values())

    x0 = {"a": np.zeros(2, np.float32), "b": 0, "c": np.zeros(2, int)}
    for low, high in (1.0, 2.0), (0.5, 5.0):
        blocks = {"c": AtMost(high, 1), "a": AtMost(low, 1), "b": None}
        with compilations() as compiled:
            found = nm.solve(nm.BlockMinimization(distance, blocks), x0, 3.0)
        assert found.success and found.solver == "BlockGradient"
        assert found.x["b"].dtype == np.float32 and found.x["b"].shape == ()
        expected = [low, 3, 3, min(high, 3), 3]
        np.testing.assert_allclose(np.hstack(list(found.x.values())), expected, atol=1e-4)
    assert not compiled


def test_a_batch_of_gradients_matches_the_softmax_and_isolates_its_failures():
    visited = []

    def first_share(totals, costs):
        def free_energy(x, _):
            jax.debug.callback(lambda least: visited.append(least), jnp.min(jnp.stack(x)))
            return sum(jnp.sum(block * (jnp.log(block) + costs)) for block in x)

        problem = nm.BlockMinimization(free_energy, [nm.Simplex(total) for total in totals])
        found = nm.solve(problem, [np.array([9.0, 0, 0])] * 2, solver=nm.GaussSouthwell())
        return found.x[1][0], found

    totals = np.array([[1.0, 2], [1, 2], [1, -2]])
    costs = np.array([[0.0, 1, 3], [0, np.nan, 3], [0, 1, 3]])
    batch = quick_jit(jax.vmap(jax.grad(first_share, argnums=(0, 1), has_aux=True)))
    (by_total, by_cost), found = jax.tree.map(
        lambda array: array[-3:], batch(np.tile(totals, (11, 1)), np.tile(costs, (11, 1)))
    )

    shares = softmax(-costs[0])
    assert found.status.tolist() == [nm.Status.SUCCESS, nm.Status.NONFINITE, nm.Status.NONFINITE]
    np.testing.assert_allclose(by_total[0], [0, shares[0]], atol=1e-8)
    np.testing.assert_allclose(by_cost[0], 2 * shares[0] * (shares - [1, 0, 0]), atol=1e-8)
    assert not by_total[1:].any() and not by_cost[1:].any()
    assert np.nanmin(visited) >= 0


def test_failures_are_statuses_and_strong_coupling_falls_to_the_second_stage():
    def valley(x, args):
        steepness, bowl = args
        return steepness * (x[1] - x[0]) ** 2 + bowl * x[0] ** 2 - 2 * x[0]

    problem = nm.BlockMinimization(valley, [nm.Box(0.0), None])
    solve = quick_jit(lambda *args: nm.solve(problem, [5, 5], args))
    assert solve(1.0, 1.0).stats.stage == 0
    coupled = solve(1e5, 1.0)
    assert coupled.success and coupled.solver == "LBFGS"
    np.testing.assert_allclose(coupled.x, 1, atol=1e-7)
    unbounded = solve(0.0, 0.0)
    assert unbounded.status == nm.Status.UNBOUNDED and unbounded.steps < 200


@pytest.mark.parametrize("as_list", [False, True])
def test_the_program_does_not_grow_with_the_number_of_equal_blocks(as_list):
    def operations(count):
        totals, x0 = np.arange(1.0, count + 1), np.ones((count, 3))
        blocks = [nm.Simplex(total) for total in totals] if as_list else nm.Simplex(totals)
        problem = nm.BlockMinimization(lambda x, _: jnp.sum(jnp.stack(x) ** 4), blocks)
        solver = nm.BlockGradient()
        step = jax.make_jaxpr(lambda x: nm.solve(problem, x, solver=solver).x)
        return str(step(list(x0) if as_list else x0)).count(" = ")

    assert operations(3) == operations(60)


def total(x, _):
    return sum(jnp.sum(block) for block in jax.tree.leaves(x))


ROWS = np.ones((3, 2))


@pytest.mark.parametrize(
    ("blocks", "x0", "solver", "message"),
    [
        ([None] * 3, [1.0, 1.0], None, "has 3 sets, but `x0` has 2 blocks"),
        ({"a": None}, {"b": 1.0}, None, r"keys \['a'\], but `x0` has the keys \['b'\]"),
        ([None, (0, 1)], [1.0, 1.0], None, "Block 1 must be a set"),
        ([None, None], [1.0, np.ones(0)], None, "Block 1 of `x0` holds no variables"),
        (nm.Simplex(), np.ones(3), None, "each row of `x0` is a block"),
        (nm.Simplex(np.ones(2)), ROWS, None, "there are 3 blocks"),
        ([None, nm.Box(np.ones(3))], [1.0, np.ones(2)], None, r"block 1.*shape \(3,\)"),
        ([nm.Simplex(1), nm.Simplex(-1)], ROWS[:2], None, "`total` of block 1 is -1"),
        (nm.Ball([1, 1, -1]), ROWS, None, "`radius` of block 2"),
        (nm.Box(0, [[1], [-1], [1]]), ROWS, None, "bounds of block 1 leave no room"),
        (nm.BoxHyperplane(1, [1, 1, 3], 0, 1), ROWS, None, "equality of block 2 cannot hold"),
        ([nm.Ball()], [1.0], nm.GaussSouthwell(), "block 0 has a Ball"),
        ([AtMost(1.0, 1)], [np.ones(2)], nm.FrankWolfe(), "AtMost of block 0 lacks"),
    ],
)
def test_a_malformed_problem_raises_at_trace_time(blocks, x0, solver, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problem = nm.BlockMinimization(total, blocks)
        jax.eval_shape(lambda x0: nm.solve(problem, x0, solver=solver), x0)


def test_a_block_method_refuses_other_problems():
    with pytest.raises(TypeError, match="BlockMinimization problems only"):
        nm.solve(nm.Minimization(total), 1.0, solver=nm.BlockGradient())
