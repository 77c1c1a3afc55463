"""Published models that are too large to commit, from the folder in NMJAX_TESTSETS_DIR."""

import functools
import importlib.util
import os
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import nmjax as nm

_FILES = {
    "trajectories": "trajectories.py",
    "control": "control.py",
    "economies": "economies/economies.py",
}
MISSING = f"Set NMJAX_TESTSETS_DIR to the folder that holds {', '.join(_FILES.values())}."


def available():
    folder = os.environ.get("NMJAX_TESTSETS_DIR")
    return bool(folder) and all((Path(folder) / file).is_file() for file in _FILES.values())


@functools.cache
def load(name):
    if not available():
        raise SystemExit(MISSING)
    if name == "control":
        load("trajectories")  # Which it imports.
    path = Path(os.environ["NMJAX_TESTSETS_DIR"]) / _FILES[name]
    spec = importlib.util.spec_from_file_location(name, path)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    # Not imported, so that nothing is written beside the file.
    exec(compile(path.read_text(encoding="utf-8"), path, "exec"), module.__dict__)
    return module


def economy(case, start, rows, columns):
    """The problem, `x0` and `args` of the economy `rows * F(columns * y)`."""
    problem = nm.Complementarity(_rescaled(case.F), case.lower / columns, case.upper / columns)
    return problem, start / columns, (rows, columns)


@functools.cache
def _rescaled(fn):
    return lambda y, units: units[0] * fn(units[1] * y)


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


def cart_pole_start(pole, force, on_line):
    """With the states on a line to the goal, or else where the force leads."""
    states = [np.zeros(4)]
    for push in force:
        states.append(np.array(pole.step(states[-1], push, 2.0, np)))
    return {
        "states": pole.line if on_line else np.array(states[1:]),
        "force": force,
        "duration": 2.0,
    }


def cart_pole_game(pole):
    """The last entry of its state is the duration."""
    least, most = (0.5, 4.0) if pole.free_time else (-np.inf, np.inf)
    agent = nm.Agent(
        lambda s, u, t, _: s[0][4] / pole.steps * (u[0] ** 2 + 100 * pole.free_time),
        lambda s, force, t, _: jnp.stack([*pole.step(s, force, s[4]), s[4]]),
        lower=-20.0,
        upper=20.0,
        state_lower=[-2, None, None, None, least],
        state_upper=[2, None, None, None, most],
        final_eq=lambda s, _: s[0][:4] - pole.goal,
        free_initial=np.arange(5) >= 5 - pole.free_time,
    )
    return nm.DynamicGame([agent], lambda _: [np.array([0, 0, 0, 0, 2.0])])
