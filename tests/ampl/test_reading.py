"""A .nl file becomes the functions that it states, or a clear error."""

import math
import random

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.core.expr.calculus.derivatives import differentiate

import nmjax as nm
from nmjax.ampl import graph, lines
from tests.support.nl import SAMPLE, with_objective, written


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "model.nl").write_bytes(text if isinstance(text, bytes) else text.encode())
        return nm.read_nl(tmp_path / "model.nl")

    return read


@pytest.mark.parametrize(
    "text",
    [SAMPLE, "\ufeff" + SAMPLE.replace("\n", " \r\n") + "\r\n", SAMPLE.replace("C1", "\nC1")],
)
def test_every_kind_of_segment_and_of_range(read, text):
    problem, x0 = read(text)
    x, y = x0
    assert (x, y) == (1.5, 2.25)
    assert_allclose(problem.fn(x0, None), (x - 3) ** 2 + (2 * x + math.exp(y)) * y)
    assert_allclose(problem.ineq(x0, None), [x + y - 4, 1 - x * y, 1 - x - y])
    assert_allclose(problem.eq(x0, None), [x - y - 0.5])
    assert_allclose([problem.feasible.lower, problem.feasible.upper], [[-np.inf, 0], [9, np.inf]])


def random_expression(rng, leaves, depth):
    if not depth or rng.random() < 0.1:
        return rng.choice(leaves)
    a, b, c = (random_expression(rng, leaves, depth - 1) for _ in range(3))
    forms = [
        *(a + b, a - 2.5 * b + c - 1, -a, a * b, 3 * a * b * c, a * 0.5, a / 4, a / (2 + b**2)),
        *(a**3, (1 + a**2) ** -1, (1 + a**2) ** 0.3, 2 ** pyo.sin(a), (2 + a**2) ** pyo.cos(b)),
        *(pyo.exp(pyo.sin(a)), pyo.log(1 + a**2), pyo.sqrt(1 + b**2), pyo.atan(a)),
    ]
    return rng.choice(forms)


@pytest.mark.parametrize("seed", range(2))
def test_random_models_have_the_values_and_slopes_that_pyomo_finds(seed, tmp_path):
    rng, model = random.Random(seed), pyo.ConcreteModel()
    model.x = pyo.Var(range(6), initialize=lambda *_: rng.uniform(-1, 1))
    own = [*model.x.values()]
    model.named = pyo.Expression(range(3), rule=lambda *_: random_expression(rng, own, 1))
    leaves = [*own, *model.named.values()]
    model.c = pyo.Constraint(
        range(25), rule=lambda _, i: random_expression(rng, leaves, 2) + own[i % 6] ** 2 == 0
    )
    path, variables, constraints = written(model, tmp_path)
    problem, x0 = nm.read_nl(path)
    values, slopes = jax.jit(lambda x: (problem.eq(x), jax.jacobian(problem.eq)(x)))(x0)
    assert_allclose(values, [pyo.value(c.body) for c in constraints], atol=1e-12)
    expected = [differentiate(c.body, wrt_list=variables) for c in constraints]
    assert_allclose(slopes, expected, atol=1e-12)


A, B = 0.3, -1.75
OPERATIONS = {
    **{"o1 v0 v1": A - B, "o4 v1 v0": math.fmod(B, A), "o6 v0 v1": A - B, "o6 v1 v0": 0},
    **{"o11 3 v0 n1 v1": B, "o12 3 v1 n0 v0": A, "o13 v1": -2, "o14 v1": -1, "o15 v1": -B},
    **{"o20 n0 v0": 1, "o21 n0 v0": 0, "o22 v1 v0": 1, "o23 v0 v0": 1, "o24 v0 v1": 0},
    **{"o28 v1 v0": 0, "o29 v0 v1": 1, "o30 v0 v1": 1, "o34 v0": 0, "o35 o22 v0 v1 v0 v1": B},
    **{"o37 v0": math.tanh(A), "o38 v0": math.tan(A), "o40 v0": math.sinh(A), "o5 v1 n-2": B**-2},
    **{"o42 v0": math.log10(A), "o45 v0": math.cosh(A), "o47 v0": math.atanh(A), "o5 v1 s5": B**5},
    **{"o48 v0 v1": math.atan2(A, B), "o50 v0": math.asinh(A), "o51 v0": math.asin(A)},
    **{"o52 o16 v1": math.acosh(-B), "o53 v0": math.acos(A), "o55 v1 v0": -5, "o57 v0 n0": 0},
    **{"o58 v1 n1": -1.7, "o59 2 o22 v1 v0 o22 v1 n0": 2, "o70 3 v0 v1 n0": 0, "o71 2 n0 v1": 1},
    **{"o72 n0 v0 v1": B, "o73 v0 v1": 1, "o2 o39 n9 v0": 3 * A, "o5 v1 l1": B, "o5 v1 n0": 1},
    "o64 3 n-2 n-1 n4 n0.5 n1 v1": -4 - 2 * (B + 1),
    "o64 2 n1 n0.1 n3 v0": 0.1 + 3 * (A - 0.1),
}


def test_each_operator(read):
    for tokens, expected in OPERATIONS.items():
        problem, _ = read(with_objective(tokens))
        assert problem.fn(np.array([A, B])) == pytest.approx(expected), tokens


def test_a_branch_that_is_not_taken_does_not_spoil_the_slopes(read):
    # if x > 0 then (if y > 0 then sqrt(y) else y sqrt(x)) else x^2
    tokens = "o35 o29 v0 n0 o35 o29 v1 n0 o39 v1 o2 v1 o39 v0 o5 v0 n2"
    slopes = jax.jit(jax.grad(read(with_objective(tokens))[0].fn))
    for point, expected in ((-1, -1), (-2, 0)), ((4, -1), (-0.25, 2)), ((4, 4), (0, 0.25)):
        assert_allclose(slopes(np.array(point, float)), expected)


def test_long_sums_and_products_are_not_deep(read):
    count = 5000
    for tokens, expected in (("o0 o2 n2 v0", 2.002 * count + 1), ("o2 v0", 1.001**count)):
        problem, _ = read(with_objective(f"{tokens} " * count + "v1"))
        assert jax.jit(problem.fn)(np.array([1.001, 1])) == pytest.approx(expected)


def chain(size):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(size), bounds=(0, None), initialize=2)
    model.c = pyo.Constraint(range(size - 1), rule=lambda _, i: x[i] * x[i + 1] >= 1)
    model.cost = pyo.Objective(expr=sum(pyo.exp(v**2 / 2) for v in x.values()))
    return model


def test_the_program_does_not_grow_with_the_model(tmp_path):
    def operations(size):
        problem, x0 = nm.read_nl(written(chain(size), tmp_path)[0])
        return len(jax.make_jaxpr(lambda x: (problem.fn(x), problem.ineq(x)))(x0).eqns)

    assert operations(5) == operations(500)


def test_a_large_model_gets_sparse_steps(tmp_path):
    solution = nm.solve(*nm.read_nl(written(chain(2000), tmp_path)[0]))
    assert solution.linear_solver in ("SparseLU", "Banded")
    assert_allclose(solution.x, 1, atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g3", "b3", "binary format"),
        ("g3 1 1 0", "var x;", "no .nl file"),
        (" 0 0 0 0 0\n 6", " 1 2 0 0 0\n 6", "line 7: .* 3 integer or binary variables"),
        (" 0 0 0 1\n", " 0 1 0 1\n", "line 6: .* external function"),
        ("o44\nv1", "f0 1\nv1", "external function"),
        (" 2 3 1 1 1", " 2 3 1 1 1 1", "logical constraints"),
        (" 2 3 1 1 1", " 2000000000000 3 1 1 1", "too few for 2,000,000,000,000 variables"),
        ("priority", "sosno", "special ordered sets"),
        ("o44", "o74", "line 23: The operator o74"),
        ("o44\nv1", "o44\nv2", "used before it is defined"),
        ("o44\nv1", "o44\nv3", "no variable 3"),
        ("C2", "C1", "repeats"),
        ("0 1.5", "0 1,5", "line 38: '1,5' should be a finite number"),
        ("4 0.5", "4 nan", "'nan' should be a finite number"),
        ("4 0.5", "5 1 3", "no variable 3 to be complementary to"),
        ("0 1 4\n4 0.5", "5 1 2\n5 1 2", "complementary to two constraints"),
        ("o44", "o41\n" * graph.MOST_DEPTH + "o44", "nested more than 100 deep"),
    ],
    ids=lambda text: text[:20],
)
def test_what_cannot_be_solved_is_refused_with_its_cause(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(SAMPLE.replace(old, new))


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(lines, "MOST_BYTES", len(SAMPLE) - 1)
    with pytest.raises(ValueError, match="the limit is"):
        read(SAMPLE)


def test_a_file_that_is_cut_anywhere_is_refused(read):
    for length in range(2, len(SAMPLE)):
        with pytest.raises(ValueError, match="cut off"):
            read(SAMPLE[:length])


def test_a_damaged_file_is_read_or_refused_by_name(read):
    rng, refused = random.Random(0), 0
    tokens = [*SAMPLE.splitlines(), *" ".join(OPERATIONS).split()]
    tokens += ["5 1 1", "5 3 2", "-1", "1e999", "n1e999", "o3", "n0", "9" * 30, "\0", "²", "V2 9 0"]
    for _ in range(1500):
        rows = SAMPLE.splitlines()
        for _ in range(rng.randint(1, 2)):
            at, token = rng.randrange(len(rows)), rng.choice(tokens)
            glued = rows[at][: rng.randrange(4)] + token[rng.randrange(2) :]
            rows[at : at + 1] = rng.choice([[], [token], [token, rows[at]], [glued]])
        try:
            _, x0 = read("\n".join([*rows, ""]))
        except ValueError as error:
            assert "model.nl" in str(error)
            refused += 1
        else:
            assert np.isfinite(x0).all()
    assert 1000 < refused < 1450
