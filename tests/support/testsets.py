"""Published models that are too large to commit, from the folder in NMJAX_TESTSETS_DIR."""

import functools
import importlib.util
import os
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import nmjax as nm

_FILES = {"trajectories": "trajectories.py", "economies": "economies/economies.py"}
MISSING = "Set NMJAX_TESTSETS_DIR to the folder that holds trajectories.py and economies/."


def available():
    folder = os.environ.get("NMJAX_TESTSETS_DIR")
    return bool(folder) and all((Path(folder) / file).is_file() for file in _FILES.values())


@functools.cache
def load(name):
    if not available():
        raise SystemExit(MISSING)
    path = Path(os.environ["NMJAX_TESTSETS_DIR"]) / _FILES[name]
    spec = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    # Not imported, so that nothing is written beside the file.
    exec(compile(path.read_text(encoding="utf-8"), path, "exec"), module.__dict__)
    return module


def economy_solver(case, **options):
    """`solve(start, rows, columns)`, for the economy `rows * F(columns * y)`."""

    def rescaled(y, units):
        return units[0] * case.F(units[1] * y)

    def solve(start, rows, columns):
        problem = nm.Complementarity(rescaled, case.lower / columns, case.upper / columns)
        return nm.solve(problem, start / columns, (rows, columns), **options)

    return solve


def own_units(case):
    return np.ones_like(case.lower), np.ones_like(case.lower)


def dynamic_game(scene):
    """A scene of the trajectory games, whose `args` are the initial states."""

    def unicycle(state, control, t, args):
        return jnp.stack(scene.step(state, control))

    def agent(i):
        def cost(states, controls, t, args):
            return scene.state_cost(i, states) + scene.control_cost(controls[i])

        def road(states, controls, t, args):
            return scene.road(i, states[i])

        return nm.Agent(
            cost,
            unicycle,
            # The scenes pay for the states after each step.
            final_cost=lambda states, _: (
                scene.state_cost(i, states) + scene.final_cost(i, states[i])
            ),
            lower=-scene.limit,
            upper=scene.limit,
            ineq=None if scene.name == "swap" else road,
        )

    def apart(states, controls, t, args):
        x, y = jnp.stack(states)[:, :2].T
        i, j = np.transpose(scene.pairs)
        return scene.distance**2 - (x[i] - x[j]) ** 2 - (y[i] - y[j]) ** 2

    return nm.DynamicGame([*map(agent, range(scene.players))], lambda args: args, shared_ineq=apart)
