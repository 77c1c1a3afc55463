"""Linear-quadratic games on one state, with their equilibria by linear algebra in NumPy."""

from typing import NamedTuple

import numpy as np

import nmjax as nm

SIZES = 1, 2
OWN = slice(0, 1), slice(1, 3)


class Data(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    q: np.ndarray  # One matrix for each agent,
    r: np.ndarray  # and one weight on its controls.
    initial: np.ndarray


def random_data(seed, growth=1.0):
    random = np.random.default_rng(seed)
    a, roots = random.normal(size=(3, 3)), random.normal(size=(2, 3, 3))
    a *= growth / np.abs(np.linalg.eigvals(a)).max()
    q = roots @ roots.swapaxes(1, 2) + np.eye(3)
    return Data(a, random.normal(size=(3, 3)), q, random.uniform(1, 2, 2), random.normal(size=3))


def game(**options):
    def agent(i):
        def cost(state, controls, t, data):
            return state @ data.q[i] @ state + data.r[i] * controls[i] @ controls[i]

        return nm.Agent(cost, final_cost=lambda state, data: state @ data.q[i] @ state)

    def dynamics(state, controls, t, data):
        return data.a @ state + sum(
            data.b[:, own] @ u for own, u in zip(OWN, controls, strict=True)
        )

    return nm.DynamicGame(
        [agent(0), agent(1)], lambda data: data.initial, dynamics=dynamics, **options
    )


def start(steps):
    return [np.zeros((steps, size)) for size in SIZES]


def gains(data, steps, feedback):
    """`u = gains[t] @ state` along the equilibrium: Basar and Olsder (1999), sections 6.2.1-2."""
    a, b, q, r, _ = data
    values, found = q, []
    for _ in range(steps):
        pulls = np.vstack([b[:, own].T @ value for own, value in zip(OWN, values, strict=True)])
        gain = -np.linalg.solve(np.diag(np.repeat(r, SIZES)) + pulls @ b, pulls @ a)
        closed = a + b @ gain
        if feedback:
            efforts = [weight * gain[own].T @ gain[own] for weight, own in zip(r, OWN, strict=True)]
            values = q + closed.T @ values @ closed + efforts
        else:
            values = q + a.T @ values @ closed
        found.append(gain)
    return np.array(found[::-1])


def paths(data, steps, feedback):
    """The controls side by side, and the states."""
    states, controls = [data.initial], []
    for gain in gains(data, steps, feedback):
        controls.append(gain @ states[-1])
        states.append(data.a @ states[-1] + data.b @ controls[-1])
    return np.array(controls), np.array(states)
