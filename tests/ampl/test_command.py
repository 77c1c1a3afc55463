"""Pyomo solves its models with `nmjax-ampl`."""

import os
import shutil
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.common import Executable
from pyomo.mpec import Complementarity, complements
from pyomo.opt import ReaderFactory, TerminationCondition

import nmjax as nm
from nmjax.commands.ampl import main
from tests.support.nl import SAMPLE, with_objective, written


@pytest.fixture
def solver(monkeypatch):
    """The installed command, which is beside the interpreter."""
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    assert shutil.which("nmjax-ampl"), "Install the package: pip install -e ."
    Executable("nmjax-ampl").rehash()
    return pyo.SolverFactory("asl", solver="nmjax-ampl")


def new_model():
    model = pyo.ConcreteModel()
    for name in "dual", "rc":
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def values(variable):
    return [entry.value for entry in variable.values()]


def test_pyomo_finds_the_command_and_its_version(solver):
    assert solver.available()
    assert ".".join(map(str, solver.version()[:3])) == nm.__version__


def test_hock_schittkowski_71_has_its_published_values_and_duals(solver):
    model = new_model()
    model.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
    model.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    pyo.assert_optimal_termination(solver.solve(model, options={"tol": 1e-10}))
    assert_allclose(values(x), [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    duals = model.dual[model.product], model.dual[model.sphere], model.rc[x[0]], model.rc[x[1]]
    assert_allclose(duals, [0.5522937, -0.1614686, 1.0878712, 0], atol=1e-6)  # As IPOPT has them.


def test_a_linear_program_to_maximise_has_its_shadow_prices(solver):
    model = new_model()
    model.x = x = pyo.Var(range(3), bounds={0: (0, None), 1: (0, 5), 2: (0, None)})
    model.profit = pyo.Objective(expr=3 * x[0] + 5 * x[1] + x[2] + 7, sense=pyo.maximize)
    model.hours = pyo.Constraint(expr=(2, 3 * x[0] + 2 * x[1] + 4 * x[2], 18))
    model.slack = pyo.Constraint(expr=x[0] <= 4)
    results = solver.solve(model)
    assert "The objective is 40." in results.solver.message
    assert_allclose(values(x), [8 / 3, 5, 0], atol=1e-8)
    assert_allclose([model.dual[model.hours], model.dual[model.slack]], [1, 0], atol=1e-8)
    assert_allclose([model.rc[v] for v in x.values()], [0, 3, -3], atol=1e-8)


def test_a_mixed_complementarity_problem_with_each_form_of_pair(solver):
    model = new_model()
    model.x = x = pyo.Var(range(5), initialize=1)
    pairs = [
        complements(x[0] >= 0, x[0] ** 3 + x[1] - 10 >= 0),  # Inside: x0 = 2.
        complements(x[1] <= 2, x[1] - 2 * x[0] <= 0),  # At its upper bound.
        complements(x[2] + x[0] >= 0, x[2] >= 0.5),  # At its lower bound.
        complements(pyo.exp(x[3]) == x[0], x[3]),
        complements(x[4] - x[1] >= 0, 2 * x[4] - x[0] >= 0),  # Two expressions: x4 = x1.
    ]
    model.pairs = Complementarity(range(5), rule=lambda _, i: pairs[i])
    pyo.assert_optimal_termination(solver.solve(model))
    assert_allclose(values(x), [2, 2, 0.5, np.log(2), 2], atol=1e-7)


def test_an_mpec_has_its_values_and_duals(solver):
    """The follower's y is max(0, 4 - x), and the leader would like x = 1 and y = 0."""
    model = new_model()
    model.x, model.y = x, y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    model.cost = pyo.Objective(expr=(x - 1) ** 2 + y**2)
    model.cap = pyo.Constraint(expr=x <= 2)
    model.response = Complementarity(expr=complements(y >= 0, y + x - 4 >= 0))
    pyo.assert_optimal_termination(solver.solve(model))
    assert_allclose([x.value, y.value], [2, 2], atol=1e-7)
    assert model.dual[model.cap] == pytest.approx(2 * (2 - 1) - 2 * (4 - 2), abs=1e-6)


def test_an_infeasible_model_is_reported_as_such(solver):
    model = new_model()
    model.x = x = pyo.Var(range(2))
    model.cost = pyo.Objective(expr=x[0])
    model.disc = pyo.Constraint(expr=x[0] ** 2 + x[1] ** 2 <= 1)
    model.line = pyo.Constraint(expr=x[0] + x[1] >= 3)
    results = solver.solve(model, load_solutions=False)
    assert results.solver.termination_condition == TerminationCondition.infeasible


def market(demand, largest=None):
    """Price 1 + q meets demand. The price is not negative, but that is no complementarity."""
    model = pyo.ConcreteModel()
    model.q, model.p = pyo.Var(bounds=(0, largest)), pyo.Var(bounds=(0, None), initialize=1)
    model.demand = pyo.Constraint(expr=model.p == demand - model.q)
    model.supply = Complementarity(expr=complements(model.q >= 0, 1 + model.q - model.p >= 0))
    return model


@pytest.mark.filterwarnings("ignore::nmjax.SolveWarning")
@pytest.mark.parametrize(
    ("demand", "largest", "expected"),
    [(5, None, (2, 3)), (0.5, None, (0, 0.5)), (-1, None, None), (5, 3, (2, 3)), (5, 1, None)],
)
def test_a_bound_is_complementary_only_where_the_model_says_so(demand, largest, expected, tmp_path):
    path, variables, _ = written(model := market(demand, largest), tmp_path)
    solution = nm.solve(*nm.read_nl(path))
    assert solution.success == (expected is not None)
    found = dict(zip(map(id, variables), solution.x.tolist(), strict=True))
    assert expected is None or (found[id(model.q)], found[id(model.p)]) == pytest.approx(expected)


def test_a_variable_may_be_paired_between_two_bounds(tmp_path):
    """As AMPL writes `0 <= x <= 1 complements x - c`, here for c = -1, 0.25 and 3."""
    header = "g3 1 1 0/3 3 0/0 0/0 0/0 0 0/0 0/0 0/3 0/0 0/0 0 0 0 0/"
    rows = "".join(f"C{i}/n{-c}/J{i} 1/{i} 1/" for i, c in enumerate([-1, 0.25, 3]))
    text = header + rows + "r/5 3 1/5 3 2/5 3 3/b/" + "0 0 1/" * 3
    (tmp_path / "m.nl").write_text(text.replace("/", "\n"))
    assert_allclose(nm.solve(*nm.read_nl(tmp_path / "m.nl")).x, [0, 0.25, 1], atol=1e-8)


def test_equations_alone(tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(None, 0), initialize=-1)
    model.root, model.nothing = pyo.Constraint(expr=model.x**2 == 2), pyo.Objective(expr=1)
    problem, x0 = nm.read_nl(written(model, tmp_path)[0])
    assert isinstance(problem, nm.Equations)
    assert_allclose(nm.solve(problem, x0).x, [-(2**0.5)])


def answer(text, folder, *options):
    (folder / "m.nl").write_text(text)
    assert main([str(folder / "m"), "-AMPL", *options]) == 0
    return ReaderFactory("sol")(str(folder / "m.sol"), suffixes=["rc"])


def test_bounds_alone_have_duals_and_options_come_from_the_environment_too(tmp_path, monkeypatch):
    text = with_objective("o0 o5 v0 n2 o5 o0 v1 n-3 n4").replace("3\n3\n", "2 1\n1 2\n")
    text = text.replace("0 0 0\n0 0\n", "0 0 0\n0 0 0 1\n", 1)
    monkeypatch.setenv("nmjax_options", "max_steps 0")
    stopped = answer(text, tmp_path).solver.termination_condition
    assert stopped == TerminationCondition.maxIterations
    found = answer(text, tmp_path, "max_steps=99").solution(0).variable
    assert found == {"v0": {"Value": 1, "rc": 2}, "v1": {"Value": 2, "rc": -4}}


def test_crossed_bounds_are_infeasible_and_ampls_options_are_repeated(tmp_path):
    text = SAMPLE.replace("1 9\n", "0 9 8\n").replace("g3 1 1 0", "g3 1 3 0 1e-07")
    results = answer(text, tmp_path)
    assert results.solver.termination_condition == TerminationCondition.infeasible
    assert "variable 0 are 9.0 and 8.0" in results.solver.message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["m", "max_iter=3"], "no option 'max_iter'"),
        (["m.nl", "tol=small"], "tol is 'small'"),
        (["m", "tol=-1"], "`tol` must be"),
        (["absent"], "absent.nl"),
    ],
)
def test_bad_input_writes_no_answer(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.nl").write_text(SAMPLE)
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
    assert os.listdir() == ["m.nl"]
