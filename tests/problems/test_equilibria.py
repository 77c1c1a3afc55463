"""The problems are stated right: their known solutions pass checks that use no solver of ours."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import nmjax as nm
from nmjax import problems
from tests.support.kkt import bounds

GAMES = problems.names("game")
ALL = GAMES + problems.names("qvi") + problems.names("complementarity")
PUBLISHED = json.loads(Path(__file__).with_name("published.json").read_text())


def joint(x):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])


def first_order_data(problem, x):
    """The operator, and for each constraint `g <= 0` its value and gradient in the movers' part."""

    def rows(fn, movers):
        def of_movers(own):
            return jnp.ravel(fn([own.get(i, strategy) for i, strategy in enumerate(x)]))

        own = {i: x[i] for i in movers}
        slopes = jax.jacobian(of_movers)(own)
        return of_movers(own), slopes

    if not isinstance(problem, nm.Game):
        operator = problem.operator if isinstance(problem, nm.QVI) else problem.fn
        ineq = getattr(problem, "ineq", None)
        constraints = [] if ineq is None else [rows(lambda y: ineq(y[0], x[0], None), [0])]
        return [operator(x[0], None)], constraints, [bounds(problem, x[0])]

    forces, constraints, boxes = [], [], []
    for i, player in enumerate(problem.players):
        forces.append(rows(lambda x, p=player: p.objective(x, None), [i])[1][i])
        boxes.append(bounds(player, x[i]))
        for fn, sign in ((player.ineq, 1), (player.eq, 1), (player.eq, -1)):
            if fn is not None:
                constraints.append(rows(lambda x, fn=fn, sign=sign: sign * fn(x, None), [i]))
    if problem.shared_ineq is not None:
        constraints.append(rows(lambda x: problem.shared_ineq(x, None), range(len(x))))
    return forces, constraints, boxes


def fit_multipliers(problem, solutions):
    """For each point: the violation, the least stationarity error, and its multipliers."""
    evaluate = jax.jit(
        lambda x: first_order_data(problem, x),
        compiler_options={"xla_backend_optimization_level": 0},
    )
    for solution in solutions:
        x = solution if isinstance(problem, nm.Game) else [solution]
        forces, constraints, boxes = jax.device_get(evaluate(x))
        point, eye = joint(x), np.eye(joint(x).size)
        lower, upper = map(np.concatenate, zip(*boxes, strict=True))
        values = np.concatenate([*(g for g, _ in constraints), lower - point, point - upper])
        blocks = [
            [
                slopes.get(i, np.zeros((g.size, own.size))).reshape(g.size, -1)
                for i, own in enumerate(x)
            ]
            for g, slopes in constraints
        ]
        gradients = np.vstack([*map(np.hstack, blocks), -eye, eye])
        active = values > -1e-9
        # The zero column keeps the matrix from being empty.
        columns = np.column_stack([gradients[active].T, np.zeros_like(point)])
        multipliers, error = nnls(columns, -joint(forces))
        yield values.max(), error, multipliers[:-1]


@pytest.mark.parametrize("name", ALL)
def test_known_solutions_are_kkt_points(name):
    case = problems.get(name)
    assert case.solutions
    for violation, error, _ in fit_multipliers(case.problem, case.solutions):
        assert violation < 1e-10
        assert error < 1e-8


def test_the_fit_rejects_a_point_that_is_no_solution():
    ((violation, error, _),) = fit_multipliers(problems.get("A11").problem, [list(np.full(2, 0.5))])
    assert violation == 0
    assert error == pytest.approx(0.5**0.5)  # From (1, 0) to the normal (1, 1).


@pytest.mark.parametrize("name", PUBLISHED)
def test_known_solutions_are_the_published_ones(name):
    np.testing.assert_allclose(joint(problems.get(name).solutions[0]), PUBLISHED[name], atol=3e-3)


@pytest.mark.parametrize(
    ("name", "multiplier"), [("A13", 0.57436), ("A16a", 27.928565), ("NTF1", 10 / 11)]
)
def test_shared_multipliers(name, multiplier):
    case = problems.get(name)
    ((_, _, multipliers),) = fit_multipliers(case.problem, case.solutions)
    np.testing.assert_allclose(multipliers, [multiplier], rtol=1e-5)


def test_the_collection_has_its_sizes():
    sizes = {name: joint(problems.get(name).starts[0]).size for name in GAMES}
    assert len(GAMES) == 29
    assert sum(len(problems.get(name).starts) for name in GAMES) == 47
    assert [size for size in sizes.values() if size > 20] == [56, 112, 24, 125, 222, 370, 576]
    assert len({tuple(joint(x).round(3)) for x in problems.get("A3").solutions}) == 5


@pytest.mark.parametrize("name", ALL)
def test_float32_is_not_promoted(name):
    case = problems.get(name)
    x = jax.tree.map(lambda leaf: leaf.astype(np.float32), case.starts[0])
    for fn in filter(callable, jax.tree.leaves(case.problem)):
        points = [x, x] if fn is getattr(case.problem, "ineq", None) else [x]
        assert jax.eval_shape(fn, *points, None).dtype == np.float32


def test_cases_are_credited_and_built_once():
    for name in ALL:
        case = problems.get(name)
        assert case is problems.get(name)
        assert case.name == name
        assert case.source


def test_unknown_names_list_the_choices():
    with pytest.raises(ValueError, match=r"'A99'.*A13"):
        problems.get("A99")
    with pytest.raises(ValueError, match=r"'games'.*'qvi'"):
        problems.names("games")
