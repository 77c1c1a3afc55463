import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import nmjax as nm
from nmjax import problems, report

AWKWARD = "_a|b $x^$ <i>\n*c*"
ROSENBROCK = problems.get("Rosenbrock")


@pytest.fixture(scope="module")
def comparison():
    start = ROSENBROCK.starts[0]
    tasks = {
        "valley": (ROSENBROCK.problem, start),
        "solved": (ROSENBROCK.problem, np.ones(2), None),
        AWKWARD: (ROSENBROCK.problem, np.full(2, np.nan)),
    }
    rules = {"monotone": nm.rules.Monotone(), AWKWARD: nm.rules.MaxOfRecent(10)}
    return report.compare_rules(nm.SpectralGradient(), rules, tasks)


def test_costs_are_those_of_solve(comparison):
    direct = nm.solve(ROSENBROCK.problem, ROSENBROCK.starts[0], solver=nm.SpectralGradient())
    steps = comparison.costs("steps")
    assert steps[AWKWARD].tolist() == [direct.steps, 1, np.inf]
    assert steps["monotone"][0] > direct.steps
    assert comparison.costs()[AWKWARD][0] == direct.stats.evaluations
    assert np.all(comparison.costs("seconds")["monotone"] > 0)


def test_tables_keep_names_as_text(comparison):
    escaped = r"\_a\|b \$x^\$ &lt;i> \*c\*"
    header, _, _, solved, failed = comparison.table("steps").splitlines()
    assert header.endswith(f"{escaped} |")
    assert solved.replace(" ", "") == "|solved|1|1|"
    assert failed.startswith(f"| {escaped}")
    assert failed.count("nonfinite") == 2


def test_summary_averages_over_the_problems_that_all_solved(comparison):
    valley, solved, failed = comparison.runs[AWKWARD]
    runs = {"one": (valley, solved, valley), "other": (solved, solved, failed)}
    summary = str(report.Comparison(comparison.problems, runs)).replace(" ", "")
    one, other = (line.split("|") for line in summary.splitlines()[2:])
    assert (one[2], other[2]) == ("3of3", "2of3")
    assert float(one[5]) == pytest.approx(int(valley.solution.steps) ** 0.5, 1e-2)
    assert float(other[5]) == 1


def test_cases_run_from_all_their_starts():
    starts = np.array([-1.2, 1.0]), np.array([2.0, 2.0])
    case = problems.Case("twice", ROSENBROCK.problem, starts, source="")
    result = report.compare({"spectral": nm.SpectralGradient()}, [case, ROSENBROCK])
    assert result.problems == ("twice (1)", "twice (2)", "Rosenbrock")
    assert all(run.solution.success for run in result.runs["spectral"])


def test_profile_of_a_worked_example():
    profiles = report.performance_profiles({"a": [1, 4, np.nan, np.inf], "b": [3, 2, 5, np.inf]})
    assert profiles["a"].ratios.tolist() == [1, 2, np.inf, np.inf]
    assert profiles["a"].within([1, 1.9, 2, np.inf]).tolist() == [0.25, 0.25, 0.5, 0.5]
    assert profiles["b"].within([1, 3]).tolist() == [0.5, 0.75]


COST = st.sampled_from([0.0, np.inf, np.nan]) | st.floats(1e-6, 1e6)


@given(st.lists(st.tuples(COST, COST, COST), min_size=1, max_size=8), st.floats(1, 1e3))
def test_profile_counts_the_problems_within_a_factor(rows, factor):
    profiles = report.performance_profiles(dict(zip("abc", np.transpose(rows), strict=True)))
    for index, profile in enumerate(profiles.values()):
        solved = [row for row in rows if np.isfinite(row[index])]
        pairs = [(row[index], np.nanmin(row)) for row in solved]
        count = sum(own == best or (best > 0 and own / best <= factor) for own, best in pairs)
        assert profile.within(factor) == count / len(rows)


def test_profile_plot_draws_the_profile_under_plain_names(tmp_path):
    ax = report.plot_profiles({AWKWARD: [1, 4], "b": [3, np.inf]}, tmp_path / "p.png", title="$^$")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [AWKWARD, "b"]
    assert ax.lines[1].get_xydata()[:2].tolist() == [[1, 0], [3, 0.5]]
    assert [path.name for path in tmp_path.iterdir()] == ["p.png"]


def test_profile_plot_survives_that_nobody_solved_anything():
    ax = report.plot_profiles({"a": [np.inf]}, ax=Figure().add_subplot())
    assert not ax.lines[0].get_ydata().any()


@pytest.fixture(scope="module")
def padded():
    def run(start):
        return nm.solve(ROSENBROCK.problem, start, solver=nm.SpectralGradient(), history=True)

    return jax.jit(run)


def test_history_plot_shows_the_slack_above_every_step(padded, tmp_path):
    solution = padded(ROSENBROCK.starts[0])
    figure = report.plot_history(solution, tmp_path / "history.svg", title="$^$")
    merit, ceiling, uphill = (line.get_ydata() for line in figure.axes[0].lines)
    assert len(merit) == solution.steps + 1
    assert np.all(merit[1:] <= ceiling)
    assert len(uphill) == np.sum(np.diff(merit) > 0) > 0


@pytest.mark.parametrize("start", [1.0, np.nan])
def test_history_of_no_steps_plots(padded, start, tmp_path):
    report.plot_history(padded(np.full(2, start)), tmp_path / "history.png")
    assert (tmp_path / "history.png").stat().st_size


def test_bad_input_is_named(comparison, padded, tmp_path):
    solvers, rules = {"default": None}, {"monotone": nm.rules.Monotone()}
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf]), padded(np.ones(2)))
    for attempt, message in [
        (lambda: report.compare([nm.LBFGS()], [ROSENBROCK]), "must be a dict"),
        (lambda: report.compare(solvers, ["Beale"]), "holds 'Beale'"),
        (lambda: report.compare(solvers, {"p": ROSENBROCK.problem}), r"tuple \(problem, x0\)"),
        (lambda: report.compare(solvers, []), "empty"),
        (lambda: report.compare(solvers, [ROSENBROCK] * 2), "Two problems"),
        (lambda: report.compare_rules(None, rules, [ROSENBROCK]), "must have a rule"),
        (lambda: comparison.table("time"), "'seconds'"),
        (lambda: report.performance_profiles({"a": [1], "b": [1, 2]}), "shapes"),
        (lambda: report.performance_profiles({"a": [-1]}), "negative"),
        (lambda: report.plot_profiles({"a": [1]}, tmp_path / "plot"), "ends in"),
        (lambda: report.plot_history(comparison.runs["monotone"][0].solution), "history=True"),
        (lambda: report.plot_history(batch), "batch of shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            attempt()
    assert not list(tmp_path.iterdir())


def test_import_does_not_load_matplotlib():
    code = "import sys, nmjax.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
