"""The KKT natural residual in the user's own units, sharing no code with the library.

It reads only the declared functions and bounds, and the `x` and multipliers that a solve returns.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space


class Duals(NamedTuple):
    """One player's multipliers. The shared ones are those that this player faces."""

    ineq: Any = None
    eq: Any = None
    lower: Any = None
    upper: Any = None
    shared_ineq: Any = None
    shared_eq: Any = None


def flat(tree):
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(tree))])


def unflat(vector, like):
    """The inverse of `flat`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    pairs = zip(leaves, ends, strict=True)
    return structure.unflatten(vector[e - np.size(v) : e].reshape(np.shape(v)) for v, e in pairs)


def bounds(owner, like):
    """The `lower` and `upper` of a player or problem, as vectors like `flat(like)`."""

    def spread(value, like, default):
        if jax.tree_util.all_leaves([like]):
            return jnp.broadcast_to(
                jnp.asarray(default if value is None else value), np.shape(like)
            )
        if value is None or jax.tree_util.all_leaves([value]):
            return jax.tree.map(lambda leaf: spread(value, leaf, default), like)
        if isinstance(like, dict):
            return {key: spread(value[key], like[key], default) for key in like}
        return [spread(v, part, default) for v, part in zip(value, like, strict=True)]

    return flat(spread(owner.lower, like, -np.inf)), flat(spread(owner.upper, like, np.inf))


def _values(fn, *arguments):
    return flat(None if fn is None else fn(*arguments))


def _violations(own, functions, box, duals):
    """Of one player, with `functions(own) = (cost, ineq, eq, shared ineq, shared eq)`."""
    multipliers = [flat(m) for m in (duals.ineq, duals.eq, duals.shared_ineq, duals.shared_eq)]

    def lagrangian(own):
        cost, *constraints = functions(own)
        products = [m @ c for m, c in zip(multipliers, constraints, strict=True)]
        return jnp.sum(cost) + sum(products), constraints

    gradient, (ineq, eq, shared_ineq, shared_eq) = jax.grad(lagrangian, has_aux=True)(own)
    own = flat(own)
    lower, upper = (0 * own if m is None else flat(m) for m in (duals.lower, duals.upper))
    return [
        flat(gradient) - lower + upper,
        jnp.minimum(lower, own - box[0]),
        jnp.minimum(upper, box[1] - own),
        jnp.minimum(multipliers[0], -ineq),
        jnp.minimum(multipliers[2], -shared_ineq),
        eq,
        shared_eq,
    ]


def _keys(game):
    return list(game.players if isinstance(game.players, dict) else range(len(game.players)))


def _game_duals(game, multipliers, key):
    own = multipliers.players[key]
    shared = own.shared_ineq, own.shared_eq
    if game.variational:
        weight = 1 if game.weights is None else game.weights[key]
        shared = flat(multipliers.shared_ineq) / weight, flat(multipliers.shared_eq) / weight
    return Duals(own.ineq, own.eq, own.lower, own.upper, *shared)


def _game_violations(game, x, multipliers, args, key):
    player = game.players[key]

    def functions(own):
        moved = {k: own if k == key else x[k] for k in _keys(game)}
        joint = moved if isinstance(x, dict) else type(x)(moved.values())
        fns = player.objective, player.ineq, player.eq, game.shared_ineq, game.shared_eq
        return [_values(fn, joint, args) for fn in fns]

    duals = _game_duals(game, multipliers, key)
    return _violations(x[key], functions, bounds(player, x[key]), duals)


def _qvi_violations(problem, x, multipliers, args):
    force = flat((problem.fn if hasattr(problem, "fn") else problem.operator)(x, args))
    fns = getattr(problem, "ineq", None), getattr(problem, "eq", None), None, None

    def functions(y):
        return [force @ flat(y), *(_values(fn, y, x, args) for fn in fns)]

    duals = Duals(multipliers.ineq, multipliers.eq, multipliers.lower, multipliers.upper)
    return _violations(x, functions, bounds(problem, x), duals)


def _aggregative_violations(game, x, multipliers, args):
    total = jax.tree.map(lambda leaf: leaf.sum(0), x)

    def one_player(now, trait, box, duals):
        def functions(own):
            moved = jax.tree.map(lambda t, new, old: t + (new - old), total, own, now)
            return [
                game.objective(own, moved, trait, args),
                *(_values(fn, own, trait, args) for fn in (game.ineq, game.eq)),
                *(_values(fn, moved, args) for fn in (game.shared_ineq, game.shared_eq)),
            ]

        shared = multipliers.shared_ineq, multipliers.shared_eq
        return _violations(now, functions, [flat(side) for side in box], Duals(*duals, *shared))

    box = [unflat(side, x) for side in bounds(game, x)]
    duals = multipliers.ineq, multipliers.eq, multipliers.lower, multipliers.upper
    return jax.vmap(one_player)(x, game.traits, box, duals)


def violations(problem, x, multipliers, args=None):
    """Every KKT condition in one vector, which vanishes at a KKT point."""
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x)
    if hasattr(problem, "players"):
        return flat([_game_violations(problem, x, multipliers, args, k) for k in _keys(problem)])
    if hasattr(problem, "traits"):
        return flat(_aggregative_violations(problem, x, multipliers, args))
    return flat(_qvi_violations(problem, x, multipliers, args))


def natural_residual(problem, x, multipliers, args=None):
    """The largest violation, or infinity where one is NaN. It can be jitted and vmapped."""
    sizes = jnp.abs(violations(problem, x, multipliers, args))
    return jnp.max(jnp.where(jnp.isnan(sizes), jnp.inf, sizes))


_one = eqx.filter_jit(natural_residual)


@eqx.filter_jit
def _many(problem, x, multipliers, args):
    return jax.vmap(lambda x, m: natural_residual(problem, x, m, args))(x, multipliers)


def residual(problem, solution, args=None):
    """The residual of a `Solution`, or of each in a batch with common `args`.

    It is compiled once for a problem, and computed in float64 whenever x64 is on.
    """
    evaluate = _many if np.ndim(solution.status) else _one
    return np.asarray(evaluate(problem, solution.x, solution.multipliers, args))[()]


def is_local_minimum(problem, solution, tol=1e-6):
    """Of a `Minimization` on a box: a KKT point, convex along its active constraints."""
    like, found = solution.x, solution.multipliers
    x, duals = np.asarray(flat(like)), np.asarray(flat([found.ineq, found.eq]))
    rows, slopes, hessian = map(np.asarray, _second_order(problem, like, duals))
    (lower, upper), is_eq = (
        bounds(problem.feasible, like),
        np.arange(duals.size) >= flat(found.ineq).size,
    )
    gradient, rows, normals = slopes[0] + duals @ slopes[1:], rows[1:], slopes[1:]
    errors = np.r_[
        np.clip(gradient / max(np.abs(slopes[0]).max(), 1), x - upper, x - lower),
        np.where(is_eq, rows, np.minimum(-rows, duals)),
    ]
    held = np.eye(x.size)[np.minimum(x - lower, upper - x) <= tol]
    free = null_space(np.vstack([normals[is_eq | (rows > -tol)], held]))
    curvature = np.linalg.eigvalsh(free.T @ hessian @ free).min(initial=0)
    return bool(np.abs(errors).max() <= tol and curvature >= -tol * np.abs(hessian).max())


@eqx.filter_jit
def _second_order(problem, like, duals):
    def rows(x):
        return flat(
            [_values(fn, unflat(x, like), None) for fn in (problem.fn, problem.ineq, problem.eq)]
        )

    x = flat(like)
    return rows(x), jax.jacfwd(rows)(x), jax.hessian(lambda x: jnp.append(1, duals) @ rows(x))(x)
