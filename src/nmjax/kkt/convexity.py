"""What is known of the players' convexity before a solve runs, so that less of it is compiled."""

import enum

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from nmjax.kkt.function import KKTFunction, ModelFunction
from nmjax.linear.algebra import dense_jacobian
from nmjax.linear.dependence import constant_value

_MOST_UNKNOWNS = 500


class Convexity(enum.IntEnum):
    UNKNOWN = 0
    CONVEX = 1
    STRICT = 2


def known_convexity(function: KKTFunction, point: Array) -> Convexity:
    """Of every player's Lagrangian, if its Hessian depends on no traced value."""
    if not isinstance(function, ModelFunction) or point.size > _MOST_UNKNOWNS:
        return Convexity.UNKNOWN
    n, owners = function.x.size, function.owners[: function.x.size]
    traced, constants = eqx.partition(function, lambda leaf: isinstance(leaf, jax.core.Tracer))

    def slopes(inputs: tuple[PyTree, Array]) -> Array:
        whole, point = eqx.combine(inputs[0], constants), inputs[1]
        return dense_jacobian(lambda x: whole.gradients(x, point[n:]), point[:n])[1]

    if (matrix := constant_value(slopes, (traced, point))) is None:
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
