"""Optimal control beside fatrop, feedback games beside iLQGames, and the ticks of a controller."""

import itertools
import multiprocessing
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import nmjax as nm
from benchmarks.harness import headline, in_turns, run_parts, stopwatch, table, timed, warm_time
from benchmarks.symbolic import symbolic
from tests.support.testsets import cart_pole_game, dynamic_game, load

SEEDS = 5
PATIENCE = 120  # Seconds for all of fatrop's runs of a scene. It can hang.
SCENES = [
    *(("merge", 3, 20), ("intersection", 4, 20), ("swap", 2, 20), ("swap", 4, 50)),
    *(("overtaking", 3, 25), ("cart-pole", 1, 50)),
]


class Scene(NamedTuple):
    game: nm.DynamicGame
    runs: list[tuple[np.ndarray, np.ndarray]]  # Each has the controls, and the initial states.

    @classmethod
    def of(cls, name: str, agents: int, steps: int) -> "Scene":
        if name == "cart-pole":
            game = cart_pole_game(pole := load("control").CartPole())
            initial = np.array(game.initial(None))
            return cls(game, [(force[None], initial) for force in pole.forces[:SEEDS]])
        if name == "overtaking":
            scene = load("control").overtaking(agents, steps)
        else:
            scene = load("trajectories").make(name, agents, steps)
        still = np.zeros((agents, steps, 2))
        return cls(dynamic_game(scene), [(still, scene.sample(seed)) for seed in range(SEEDS)])


def _stage_functions(scene: Scene) -> list[casadi.Function]:
    """Of flat states and controls: the summed cost and the dynamics; the constraints; the end."""
    game, (controls, initial) = scene.game, scene.runs[0]
    agents, width = game.agents, initial.size

    def parted(z: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
        return [*z[:width].reshape(initial.shape)], [*z[width:].reshape(controls[:, 0].shape)]

    def flat(values: Any) -> jax.Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(values))])

    def step(z: jax.Array) -> list[jax.Array]:
        s, u = parted(z)
        after = [agent.dynamics(s[i], u[i], 0, None) for i, agent in enumerate(agents)]
        return [sum(agent.cost(s, u, 0, None) for agent in agents), flat(after)]

    def path(z: jax.Array) -> list[jax.Array]:
        rules = filter(None, [game.shared_ineq, *(agent.ineq for agent in agents)])
        return [flat([rule(*parted(z), 0, None) for rule in rules])]

    def end(z: jax.Array) -> list[jax.Array]:
        s = parted(z)[0]
        costs = [agent.final_cost(s, None) for agent in agents if agent.final_cost]
        return [jnp.sum(flat(costs)), flat([a.final_eq(s, None) for a in agents if a.final_eq])]

    z = casadi.SX.sym("z", width + controls[:, 0].size)
    return [casadi.Function(fn.__name__, [z], symbolic(fn, z)) for fn in (step, path, end)]


def _by_fatrop(*key: Any) -> list[float | None]:
    """The seconds of each run that it solves. It starts from the same states as nmjax."""
    jax.config.update("jax_enable_x64", True)
    scene = Scene.of(*key)
    (step, path, end), (controls, initial) = _stage_functions(scene), scene.runs[0]
    steps, idle = controls.shape[1], np.zeros(controls[:, 0].size)
    first = casadi.SX.sym("first", initial.size)
    states = [casadi.SX.sym("s", initial.size) for _ in range(steps + 1)]
    moves = [casadi.SX.sym("u", idle.size) for _ in range(steps)]

    def bounds(prefix: str, like: np.ndarray) -> np.ndarray:
        def side(name: str, default: float) -> np.ndarray:
            given = [np.array(getattr(agent, prefix + name), float) for agent in scene.game.agents]
            known = (np.where(np.isnan(bound), default, bound) for bound in given)
            return np.hstack([np.broadcast_to(bound, like.shape).ravel() for bound in known])

        return np.array([side("lower", -np.inf), side("upper", np.inf)])

    cost, final = end(casadi.vertcat(states[-1], idle))
    rows: list[tuple[Any, bool]] = []
    for t, state in enumerate(states):
        if t < steps:
            paid, reached = step(casadi.vertcat(state, moves[t]))
            cost += paid
            rows.append((states[t + 1] - reached, True))
        rows.append((path(casadi.vertcat(state, idle)), False) if t else (state - first, True))
    rows.append((final, True))
    equality = [flag for row, flag in rows for _ in range(row.numel())]
    unknowns = [part for pair in zip(states, moves, strict=False) for part in pair] + states[-1:]
    program = {"x": casadi.vertcat(*unknowns), "p": first, "f": cost}
    program["g"] = casadi.vertcat(*(row for row, _ in rows))
    options = {"structure_detection": "auto", "equality": equality, "print_time": 0}
    options["fatrop"] = {"print_level": 0, "tol": 1e-8}
    solver = casadi.nlpsol("peer", "fatrop", program, options)
    each_step = np.hstack([bounds("", controls[0, 0]), bounds("state_", initial[0])])
    free = np.repeat([[-np.inf], [np.inf]], initial.size, axis=1)
    lower, upper = np.hstack([free, *[each_step] * steps])

    def run(controls: np.ndarray, initial: np.ndarray) -> float | None:
        start = [initial.ravel()]
        for move in controls.swapaxes(0, 1).reshape(steps, -1):
            start += [move, step(np.append(start[-1], move))[1].full().ravel()]
        inputs = {"x0": np.hstack(start), "p": initial.ravel(), "lbx": lower, "ubx": upper}
        inputs |= {"lbg": np.where(equality, 0, -np.inf), "ubg": 0}
        inputs = {name: casadi.DM(value) for name, value in inputs.items()}
        seconds = warm_time(lambda: solver(**inputs))
        return seconds if solver.stats()["success"] else None

    return [run(*inputs) for inputs in scene.runs]


def fatrop() -> str:
    rows = []
    for key in SCENES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                theirs = pool.apply_async(_by_fatrop, key).get(PATIENCE)
            except multiprocessing.TimeoutError:
                theirs = [None] * SEEDS
        scene = Scene.of(*key)
        solve = jax.jit(lambda *run, game=scene.game: nm.solve(game, *run))
        found = [solve(*run) for run in scene.runs]
        ours = [warm_time(lambda s=solve, r=jax.device_put(run): s(*r)) for run in scene.runs]
        pairs = [(a, b) for a, b, s in zip(ours, theirs, found, strict=True) if b and s.success]
        times = [1e3 * statistics.geometric_mean(side) for side in zip(*pairs, strict=True)]
        solved = sum(bool(s.success) for s in found), sum(map(bool, theirs))
        steps = statistics.median(int(s.steps) for s in found)
        rows.append([*key, "{}, {}".format(*solved), steps, *times, times[1] / times[0]])
        print(*rows[-1], flush=True)
    ratio = statistics.geometric_mean(row[-1] for row in rows)
    headline("[Dynamic games, from a cold start](#beside-fatrop)", "fatrop", ratio)
    header = ["Scene", "Agents", "Horizon", "Solved by each", "Steps", "nmjax (ms)", "fatrop (ms)"]
    return f"""### Beside fatrop

`python -m benchmarks.control fatrop` times {SEEDS} cold starts of each scene under `jit`, on JAX
{jax.__version__}. fatrop minimises the summed cost through CasADi, with exact derivatives and its
own detection of the stages. Times are geometric means over the starts that both solve.

{table([*header, "Ratio"], rows)}
"""


def _ilq_games(game: nm.DynamicGame, steps: int) -> Callable[[Any], tuple[jax.Array, jax.Array]]:
    """Half steps on clipped Hessians, until no slope exceeds 1e-8; with the number of steps."""
    agents, count = game.agents, len(game.agents)
    width, own = 4 * count, (np.repeat(np.arange(count), 2), 4 * count + np.arange(2 * count))

    def convex(hessians: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(hessians)
        return (vectors * jnp.maximum(values, 0)[..., None, :]) @ vectors.mT

    def solve(args: Any) -> tuple[jax.Array, jax.Array]:
        def move(z: jax.Array) -> jax.Array:
            s, u = z[:width].reshape(count, -1), z[width:].reshape(count, -1)
            return jnp.hstack([a.dynamics(s[i], u[i], 0, args) for i, a in enumerate(agents)])

        def costs(z: jax.Array) -> jax.Array:
            s, u = z[:width].reshape(count, -1), z[width:].reshape(count, -1)
            return jnp.stack([agent.cost(s, u, 0, args) for agent in agents])

        def final(s: jax.Array) -> jax.Array:
            return jnp.stack([agent.final_cost(s.reshape(count, -1), args) for agent in agents])

        def forwards(s: jax.Array, step: Any) -> tuple[jax.Array, jax.Array]:
            z, gains, offset = step
            z = jnp.append(s, z[width:] + offset / 2 + gains @ (s - z[:width]))
            return move(z), z

        def backwards(ahead: Any, step: Any) -> tuple[Any, Any]:
            (curvature, slope, shift), (motion, gradients, hessians) = ahead, step
            table = hessians + motion.T @ curvature @ motion
            gradients, shift = gradients + slope @ motion, shift @ motion
            rhs = jnp.c_[table[own][:, :width], (gradients + shift)[own]]
            both = -jnp.linalg.solve(table[own][:, width:], rhs)
            policy = jnp.vstack([jnp.eye(width), both[:, :-1]])
            shift += table[:, :, width:] @ both[:, -1]
            behind = policy.T @ table @ policy, gradients @ policy, shift @ policy
            return behind, (both[:, :-1], both[:, -1], gradients[own])

        def iterate(carry: Any) -> Any:
            end, path = jax.lax.scan(forwards, args["initial"].ravel(), carry[2])
            local = (jax.vmap(d)(path) for d in (jax.jacfwd(move), jax.jacrev(costs)))
            local = *local, convex(jax.vmap(jax.hessian(costs))(path))
            ahead = convex(jax.hessian(final)(end)), jax.jacrev(final)(end)
            ahead = *ahead, jnp.zeros_like(ahead[1])
            *policy, slopes = jax.lax.scan(backwards, ahead, local, reverse=True)[1]
            return carry[0] + 1, jnp.abs(slopes).max(), (path, *policy)

        shapes = (width + 2 * count,), (2 * count, width), (2 * count,)
        first = 0, jnp.inf, tuple(jnp.zeros((steps, *shape)) for shape in shapes)
        return jax.lax.while_loop(lambda c: (c[0] < 500) & (c[1] > 1e-8), iterate, first)[:2]

    return jax.jit(solve)


def feedback() -> str:
    models, rows = load("control"), []
    game = models.meeting()
    solve = jax.jit(lambda args: nm.solve(game, np.zeros((3, 40, 2)), args))
    peer = _ilq_games(game, 40)
    for weight in 1.0, 5.0, 20.0:
        runs = []
        for seed in range(20):
            args = models.meeting_args(seed, weight)
            found, (steps, slope) = jax.block_until_ready((solve(args), peer(args)))
            times = in_turns(stopwatch(solve, args), stopwatch(peer, args), budget=0)
            runs.append([found.success, slope <= 1e-8, found.steps, steps, *times])
        columns = np.array(runs, float).T
        solved, steps = columns[:2].sum(axis=1), np.median(columns[2:4], axis=1)
        ours, theirs = (1e3 * statistics.geometric_mean(column) for column in columns[4:])
        pairs = ("{:.0f}, {:.0f}".format(*pair) for pair in (solved, steps))
        rows.append([weight, *pairs, ours, theirs, theirs / ours])
    ratio = statistics.geometric_mean(row[-1] for row in rows)
    headline("[Feedback equilibria](#feedback-equilibria)", "iLQGames in JAX", ratio)
    header = ["Weight", "Solved by each", "Median steps", "nmjax (ms)", "iLQGames (ms)", "Ratio"]
    return f"""### Feedback equilibria

`python -m benchmarks.control feedback` lets three unicycles cross over 40 steps, from zero controls
and 20 starts, with three weights on their nearness. The peer is a plain iLQGames in JAX
{jax.__version__}, with half steps. It stops at the equilibrium of its convex models, where nmjax
goes on to that of the exact ones.

{table(header, rows)}
"""


def ticks() -> str:
    rows, limit = [], 15
    for key in ("merge", 3, 20), ("overtaking", 3, 25):
        game, runs = Scene.of(*key)

        @jax.jit
        def tick(last: nm.Solution, noise: np.ndarray, game: Any = game) -> nm.Solution:
            now = jnp.stack([path[1] for path in last.states]) + noise
            return nm.solve(game, game.shift(last), now, max_steps=limit)

        random, found = np.random.default_rng(0), []
        for run in runs:
            last = nm.solve(game, *run)
            jax.block_until_ready(tick(last, 0 * run[1]))
            for noise in 1e-3 * random.normal(size=(20, *run[1].shape)):
                seconds, last = timed(lambda last=last, noise=noise, tick=tick: tick(last, noise))
                found.append([1e3 * seconds, last.steps, last.success])
        times, steps, solved = np.array(found, float).T
        figures = np.median(steps), np.median(times), times.max()
        rows.append([key[0], f"{solved.sum():.0f} of {solved.size}", *map(float, figures)])
    return f"""### Ticks of a controller

`python -m benchmarks.control ticks` drives three cars in receding horizon, with a small disturbance
at each tick and `max_steps={limit}`. A tick that is not solved hands its best point to the next.

{table(["Scene", "Solved", "Median steps", "Median tick (ms)", "Worst tick (ms)"], rows)}
"""


def horizon() -> str:
    rows = []
    for dtype, steps in itertools.product((np.float64, np.float32), (20, 200, 2000)):
        game, runs = Scene.of("swap", 2, steps)
        with jax.enable_x64(dtype == np.float64):
            runs = [jax.device_put([part.astype(dtype) for part in run]) for run in runs]
            jitted = jax.jit(lambda *run, game=game: nm.solve(game, *run))
            first, solve = timed(lambda jitted=jitted, run=runs[0]: jitted.lower(*run).compile())
            found = jax.block_until_ready([solve(*run) for run in runs])
            seconds = sum(warm_time(partial(solve, *run), least=1) for run in runs)
        taken, solved = sum(int(s.steps) for s in found), sum(bool(s.success) for s in found)
        figures = taken / SEEDS, 1e6 * seconds / taken / steps, first
        rows.append([dtype.__name__, steps, f"{solved} of {SEEDS}", *figures])
        print(*rows[-1], flush=True)
    header = ["Type", "Horizon", "Solved", "Mean steps", "A step over T (µs)", "Compile (s)"]
    return f"""### Long horizons

`python -m benchmarks.control horizon` solves the swap of two on finer and finer grids of T steps,
on JAX {jax.__version__}. Compiling includes tracing.

{table(header, rows)}
"""


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, "control ", fatrop, feedback, ticks, horizon)
