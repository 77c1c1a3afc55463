"""Tracing a loop or a branch again, with another way to run the programs inside it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from nmjax.tracing.jaxprs import scan_counts

Run = Callable[..., list[Any]]
"""`run(program, *inputs)`, which gives the outputs."""


def is_control(equation: Any) -> bool:
    # The branches of `lax.platform_dependent` are chosen when they are lowered.
    return equation.primitive.name in _REBUILD and "branches_platforms" not in equation.params


def rebuilt(equation: Any, operands: Sequence[Any], run: Run) -> Sequence[Any]:
    """The results of an equation that `is_control`."""
    return _REBUILD[equation.primitive.name](equation, list(operands), run)


def _cond(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    branches = [functools.partial(run, branch) for branch in equation.params["branches"]]
    return jax.lax.switch(operands[0], branches, *operands[1:])


def _scan(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    params, (fixed, carried) = equation.params, scan_counts(equation)

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(params["jaxpr"], *operands[:fixed], *carry, *rows)
        return results[:carried], results[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    first, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, stacked = jax.lax.scan(step, first, rows, **options)
    return last + stacked


def _while(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    params = equation.params
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return run(params["cond_jaxpr"], *operands[:tested], *carry)[0]

    def step(carry: list[Any]) -> list[Any]:
        later = run(params["body_jaxpr"], *operands[tested:fixed], *carry)
        if not params["cond_jaxpr"].outvars[0].aval.shape:
            return later
        # Under `vmap` each member has its own test, along the leading axes.
        moves = going(carry)
        pairs = zip(later, carry, strict=True)
        return [jnp.where(moves.T, new.T, old.T).T for new, old in pairs]

    return jax.lax.while_loop(lambda carry: jnp.any(going(carry)), step, operands[fixed:])


def _checkpoint(equation: Any, operands: list[Any], run: Run) -> list[Any]:
    body = functools.partial(run, equation.params["jaxpr"])
    return jax.checkpoint(body, policy=equation.params["policy"])(*operands)


_REBUILD = {"cond": _cond, "remat2": _checkpoint, "scan": _scan, "while": _while}
