import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nmjax as nm
from tests.support.games import CAPPED, COURNOT, UNCAPPED

FIRMS = nm.Game(
    {
        "gas": nm.Player(lambda x, args: jnp.sum((x["gas"] - 1) ** 2), lower=0.0),
        "hydro": nm.Player(
            lambda x, args: jnp.log(args) * x["hydro"]["sold"],
            eq=lambda x, args: {"water": x["hydro"]["sold"] - 2},
        ),
    },
    shared_ineq=lambda x, args: x["gas"] - 5,
)


def entries(diagnosis):
    return {(condition.owner, condition.entry) for condition in diagnosis.conditions}


def test_conditions_go_by_the_names_of_players_variables_and_constraints(capsys):
    found = nm.diagnose(FIRMS, {"gas": np.array([1.0, 7.0]), "hydro": {"sold": 2.5}}, 2.0)
    text = capsys.readouterr().out
    assert text == f"{found}\n"
    assert entries(found) == {
        ("player 'gas'", "x['gas'][1]"),
        ("player 'hydro'", "eq['water']"),
        ("", "shared_ineq[1]"),
    }
    assert "x['gas'][1] is 7, where its cost has slope 12, which should be 0" in text
    assert "shared_ineq[1] is 2, and should be at most 0" in text
    assert "eq['water'] is 0.5, and should be 0" in text
    assert_allclose([condition.error for condition in found.conditions], [7, 2, 0.5])


def test_an_undefined_cost_and_a_broken_bound_are_named():
    found = nm.diagnose(FIRMS, {"gas": np.ones(2), "hydro": {"sold": 2.0}}, -1.0)
    assert str(found.conditions[0]) == "player 'hydro', objective is nan"
    found = nm.diagnose(FIRMS, {"gas": np.array([-3.0, 1]), "hydro": {"sold": 2.0}}, 2.0)
    assert str(found.conditions[0]) == "player 'gas', x['gas'][0] is -3, and should be in [0, inf]"


def test_a_plain_point_gets_the_multipliers_that_fit_it():
    assert not nm.diagnose(COURNOT, [2.5, 1.5], CAPPED).conditions
    assert nm.diagnose(COURNOT, [2.5, 1.5], UNCAPPED).conditions


def test_the_warning_of_a_failed_solve_names_the_worst_condition():
    problem = nm.Equations(lambda x, args: {"easy": x[0] - 1, "hopeless": x[1] ** 2 + 3})
    with pytest.warns(nm.SolveWarning, match=r"Worst condition: fn\['hopeless'\] is 3"):
        nm.solve(problem, np.ones(2))


def test_other_kinds_of_problem():
    bowl = nm.Minimization(lambda x, args: jnp.sum((x["a"] + 1) ** 2), nm.Box(0.0))
    assert entries(nm.diagnose(bowl, {"a": np.array([0.0, 2.0])})) == {("", "x['a'][1]")}
    crowd = nm.AggregativeGame(
        lambda own, total, trait, args: jnp.sum(own**2), ineq=lambda own, trait, args: own - 1
    )
    x = np.zeros((3, 2))
    x[2, 1] = 4
    assert entries(nm.diagnose(crowd, x)) == {("player 2", "x[2, 1]"), ("player 2", "ineq[1]")}


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: nm.diagnose(COURNOT, [x, x], CAPPED))(1.0)
