"""What is known of a KKT system before a solve runs, so that less of it is compiled and run."""

import enum
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from nmjax.core.trees import frozen
from nmjax.kkt.curvature import is_convex
from nmjax.kkt.function import KKTFunction, ModelFunction, evaluate, linearized
from nmjax.kkt.scaling import Scaled
from nmjax.linear.algebra import dense_jacobian
from nmjax.linear.matrix import Entries
from nmjax.tracing.dependence import assumed_grade, is_constant
from nmjax.tracing.jaxprs import is_tracer

_MOST_UNKNOWNS = 500


class Convexity(enum.IntEnum):
    UNKNOWN = 0
    CONVEX = 1
    STRICT = 2


class Structure(eqx.Module):
    """Of a KKT system."""

    affine: bool = eqx.field(static=True)
    convexity: Convexity = eqx.field(static=True)
    jacobian: Entries | None  # If it is formed, and the same everywhere.
    convex: Scalar | bool  # Whether a constant Hessian proves convex when the program runs.

    @classmethod
    def of(cls, system: Scaled, point: Array) -> "Structure":
        """From the system in the user's units. Nothing here carries a derivative."""
        given, (system, point) = system.function, frozen((system, point))
        function, algebra = system.function, system.algebra

        def slopes(point: Array, direction: Array) -> Any:
            if algebra.formed:
                return linearized(function, point, algebra).entries
            return jax.jvp(lambda z: evaluate(function, z), (point,), (direction,))[1]

        if not is_constant(lambda z: slopes(z, point), point):
            return cls(False, Convexity.UNKNOWN, None, False)
        convexity = (
            known_convexity(given, point) if function.costs and algebra.dense else Convexity.UNKNOWN
        )
        raw = linearized(function, point, algebra).for_steps()
        doubtful = bool(function.costs) and convexity == Convexity.UNKNOWN
        convex = doubtful and is_convex(system, system.of(raw))
        return cls(True, convexity, raw.entries, convex)


def known_convexity(function: KKTFunction, point: Array) -> Convexity:
    """Of every player's Lagrangian, if its Hessian depends on known values alone."""
    if not isinstance(function, ModelFunction) or point.size > _MOST_UNKNOWNS:
        return Convexity.UNKNOWN
    n, owners = function.x.size, function.owners[: function.x.size]
    traced, constants = eqx.partition(function, is_tracer)

    def slopes(inputs: tuple[PyTree, Array]) -> Array:
        whole, point = eqx.combine(inputs[0], constants), inputs[1]
        return dense_jacobian(lambda x: whole.gradients(x, point[n:]), point[:n])[1]

    return Convexity(assumed_grade(functools.partial(_convexity, owners), slopes, (traced, point)))


def _convexity(owners: np.ndarray, matrix: np.ndarray) -> Convexity:
    if not np.isfinite(matrix).all():
        return Convexity.UNKNOWN
    hessian = np.where(owners[:, None] == owners, (matrix + matrix.T) / 2, 0).astype(float)
    curved = np.diagonal(hessian) > 0
    if hessian[~curved].any():
        return Convexity.UNKNOWN
    units = np.diagonal(hessian)[curved] ** -0.5
    least = np.linalg.eigvalsh(hessian[curved][:, curved] * units * units[:, None]).min(initial=1)
    eps = float(np.finfo(matrix.dtype).eps)
    if curved.all() and least > eps**0.5:
        return Convexity.STRICT
    return Convexity.CONVEX if least > -16 * eps else Convexity.UNKNOWN
