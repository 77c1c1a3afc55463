"""Every linear solver against NumPy, on random matrices with a hidden band and border."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nmjax.linear import Banded, Dense, Krylov, SparseLU
from nmjax.linear.colouring import Colouring
from nmjax.linear.consistent import solve_consistent
from nmjax.linear.matrix import DenseMatrix
from nmjax.linear.ordering import band, least_fill, tangle
from nmjax.linear.pattern import Pattern
from nmjax.linear.sparse import SparseMatrix
from nmjax.linear.superlu import Host

SIZE = 70
SOLVERS = {"dense": Dense(), "banded": Banded(), "sparse": SparseLU(), "krylov": Krylov()}


@functools.cache
def structure(border):
    mask = np.abs(np.subtract.outer(range(SIZE), range(SIZE))) <= 3
    mask[:border] = mask[:, :border] = True
    order = np.random.default_rng(0).permutation(SIZE)
    mask = mask[order][:, order]
    return mask, Pattern(*np.nonzero(mask), mask.shape)


def stored(array, solver, border):
    mask, pattern = structure(border)
    return DenseMatrix(array) if isinstance(solver, Dense) else SparseMatrix(array[mask], pattern)


@functools.partial(jax.jit, static_argnums=(0, 1))
def both_modes(solver, border, array, rhs):
    matrix = stored(array, solver, border)
    solution, pull = jax.vjp(
        lambda b: solve_consistent(solver, matrix, lambda x: array @ x, 0 * rhs, b), rhs
    )
    return solution, pull(rhs)[0]


@pytest.mark.parametrize("border", [0, 2])
@pytest.mark.parametrize("name", SOLVERS)
def test_regular_systems_with_any_diagonal(name, border):
    random = np.random.default_rng(1)
    for diagonal in 10, 1, 0:
        array = random.normal(size=(SIZE, SIZE)) * structure(border)[0]
        array[np.diag_indices(SIZE)] *= diagonal
        array *= 10 ** random.uniform(-3, 3, (SIZE, 1))
        rhs = random.normal(size=SIZE)
        for found, side in zip(
            both_modes(SOLVERS[name], border, array, rhs), (array, array.T), strict=True
        ):
            truth = np.linalg.solve(side, rhs)
            assert_allclose(found, truth, atol=1e-8 * np.abs(truth).max())


@pytest.mark.parametrize("name", ["banded", "sparse"])
def test_singular_systems_get_the_least_norm_solution_of_the_dense_solver(name):
    random, mask = np.random.default_rng(2), structure(2)[0]
    full = np.flatnonzero(mask.all(axis=1))
    for kind in "zero row", "zero column", "twin rows", "twin columns", "both":
        array = random.normal(size=(SIZE, SIZE)) * mask
        if kind in ("zero row", "both"):
            array[5] = 0
        if kind == "zero column":
            array[:, 7] = 0
        if kind == "twin rows":
            array[full[0]] = 3 * array[full[1]]
        if kind in ("twin columns", "both"):
            array[:, full[0]] = -array[:, full[1]]
        for rhs in array @ random.normal(size=SIZE), random.normal(size=SIZE):
            expected = both_modes(Dense(), 2, array, rhs)
            for found, truth in zip(
                both_modes(SOLVERS[name], 2, array, rhs), expected, strict=True
            ):
                assert_allclose(found, truth, atol=1e-6 * np.abs(truth).max(), equal_nan=False)


def test_a_band_that_is_singular_without_its_border():
    random, mask = np.random.default_rng(3), structure(2)[0]
    full = mask.all(axis=1)
    array = random.normal(size=(SIZE, SIZE)) * mask
    array[np.flatnonzero(~full)[9], ~full] = 0
    rhs = random.normal(size=SIZE)
    assert structure(2)[1].plan(band).border == 2
    assert_allclose(both_modes(Banded(), 2, array, rhs)[0], np.linalg.solve(array, rhs), rtol=1e-7)


@pytest.mark.parametrize("border", [0, 2])
@pytest.mark.parametrize("name", SOLVERS)
def test_definiteness_agrees_with_the_least_eigenvalue(name, border):
    random, solver, inner = np.random.default_rng(4), SOLVERS[name], SIZE - border
    mask = np.abs(np.subtract.outer(range(SIZE), range(SIZE))) <= 2
    mask[inner:] = mask[:, inner:] = True
    pattern = Pattern(*np.nonzero(mask), mask.shape)
    test = jax.jit(jax.vmap(lambda v: solver.is_definite(SparseMatrix(v, pattern), border)))
    values, shifts = [], [-1, -1e-3, 1e-3, 1] * 3
    for shift in shifts:
        array = random.normal(size=(SIZE, SIZE)) * mask
        array += array.T
        array[inner:, inner:] = -np.eye(border)
        whole = array[:inner, :inner] + array[:inner, inner:] @ array[inner:, :inner]
        array[np.diag_indices(inner)] += shift - np.linalg.eigvalsh(whole)[0]
        values.append(array[mask])
    assert test(np.array(values)).tolist() == [shift > 0 for shift in shifts]


def test_full_rows_and_columns_cost_few_colours_and_no_fill():
    mask, pattern = structure(2)
    array = np.random.default_rng(5).normal(size=mask.shape) * mask
    colouring = Colouring(pattern, reversible=True)
    found = colouring.linearize(lambda x: array @ x, np.ones(SIZE)).entries
    assert_allclose(found.to_dense(), array)
    assert colouring.forward <= 14 and colouring.reverse == 2
    assert least_fill(pattern, 10**6).entries == np.count_nonzero(mask)


def test_only_a_random_network_is_too_tangled_to_order():
    size, random = 40_000, np.random.default_rng(0)
    nodes, hubs = np.arange(size), random.integers(50, size=size)
    neighbours = {
        "random": [random.permutation(size) for _ in range(3)],
        "tree": [nodes // 5],
        "grid": [np.minimum(nodes + step, size - 1) for step in (1, 200)],
        "scenarios": [nodes // 100 * 100 + random.integers(100, size=size), nodes // 10 * 10, hubs],
    }
    found = {
        kind: tangle(Pattern(np.tile(nodes, len(ends)), np.concatenate(ends), (size, size)))
        for kind, ends in neighbours.items()
    }
    assert found.pop("random") > size / 10
    assert max(found.values()) <= 200


def test_a_matrix_with_empty_columns_does_not_upset_superlu(capfd):
    random = np.random.default_rng(0)
    for _ in range(20):
        matrix = random.normal(size=(60, 60)) * (random.random((60, 60)) < 0.2)
        matrix[:, random.random(60) < 0.3] = matrix[random.random(60) < 0.3] = 0
        pattern = Pattern(*matrix.nonzero(), matrix.shape)
        found = Host(pattern).solve(matrix[pattern.rows, pattern.columns], np.ones(60), False)
        assert np.abs(found).max() > 1e9  # By which a derivative tells that it is singular.
    assert capfd.readouterr() == ("", "")


def test_a_kkt_matrix_follows_from_the_columns_of_its_variables():
    random, n, m = np.random.default_rng(6), 30, 40
    owners = np.append(np.arange(n) % 2, random.integers(-1, 2, m))
    hessian = np.diag(random.normal(size=n)) + np.diag(random.normal(size=n - 1), 1)
    slopes = random.normal(size=(m, n)) * (random.random((m, n)) < 0.1)
    binds = (owners[:n, None] == owners[n:]) | (owners[n:] < 0)
    array = np.block([[hessian, slopes.T * binds], [-slopes, np.zeros((m, m))]])
    # A detected pattern may hold more than the entries.
    colouring = Colouring(Pattern(*np.nonzero(abs(array) + abs(array.T)), array.shape), False)
    mirrored = colouring.mirrored(n, owners)
    assert_allclose(mirrored.entries(lambda x: array[:, :n] @ x, np.ones(n))[1].to_dense(), array)
    assert mirrored.colouring.forward < colouring.forward
