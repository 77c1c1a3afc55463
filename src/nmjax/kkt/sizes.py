"""How large each variable is by nature, judged from the problem itself.

A row of $K$ is as large as its value or its largest term. A variable matters in a row once its
term is that large, which gives one opinion on its size for each row that it enters.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from nmjax.core.loops import while_loop
from nmjax.core.scale import largest, safe_divisor
from nmjax.kkt.function import KKTFunction, evaluate
from nmjax.kkt.scaled import FAR_CONSTRAINT
from nmjax.linear.matrix import Entries, Linearization
from nmjax.linear.probing import finite

# A smaller value at the start is taken for a zero, which tells nothing of a size.
_NOISE = 1e-9
# The mean opinion counts up to this multiple of the least, since tiny entries inflate it.
_MEAN_OVER_LEAST = 16.0
# No variable is so small that a row takes this fraction of its size to be below 1.
_NEGLIGIBLE = 1e-3
_MAX_CHECKS = 20


def sizes_at_start(
    function: KKTFunction, raw: Linearization, given: Array, lower: Array, upper: Array
) -> Array:
    """`given` is the user's own start, from which the point of `raw` may have been moved."""
    n = given.size
    given = jnp.where(jnp.abs(given) > _NOISE, given, 0)
    known, width = jnp.abs(given), upper - lower
    if raw.entries is None:
        sizes = _by_leaf(function, raw, known, width)
    else:
        values = raw.value - raw.entries @ jnp.pad(raw.point[:n] - given, (0, raw.point.size - n))
        values = jnp.where(jnp.abs(values) > _NOISE * jnp.abs(raw.value), values, 0)
        sizes = _from_opinions(function, raw._replace(value=values), known, width)
    return _checked(function, raw, sizes, jnp.maximum(known, jnp.minimum(sizes, 1)), lower, upper)


def grown(function: KKTFunction, raw: Linearization, sizes: Array, width: Array) -> Array:
    """The sizes at a point that lies far beyond the old ones."""
    known = jnp.maximum(sizes, jnp.abs(raw.point[: sizes.size]))
    if raw.entries is None:
        return known
    slopes, values = _magnitudes(function, raw, width)
    least = 1 / slopes.by_column(_shares(slopes, values, known), "max")[: known.size]
    return jnp.maximum(known, jnp.minimum(finite(least), width))


def _magnitudes(function: KKTFunction, raw: Linearization, width: Array) -> tuple[Entries, Array]:
    """Of the slopes in the variables and of the values, less the rows of fixed variables."""
    assert raw.entries is not None
    n, m, p = function.sizes
    live = jnp.pad(width > 0, (0, m + p), constant_values=True)
    weights = live * np.repeat([1, FAR_CONSTRAINT, 1], [n, m, p]).astype(width.dtype)
    slopes = raw.entries.first_columns(n)
    slopes = slopes.with_values(jnp.abs(slopes.values))
    return slopes.scaled(rows=live), finite(jnp.abs(raw.value)) * weights


def _shares(slopes: Entries, values: Array, sizes: Array) -> Array:
    """One over each row's opinion on each variable, and 0 where it has none."""
    terms = slopes.scaled(columns=jnp.pad(sizes, (0, slopes.shape[1] - sizes.size))).values
    rows = jnp.maximum(values, slopes.by_row(terms, "max"))
    return slopes.values / slopes.at_rows(safe_divisor(rows, jnp.inf))


def _from_opinions(function: KKTFunction, raw: Linearization, known: Array, width: Array) -> Array:
    (slopes, values), n = _magnitudes(function, raw, width), known.size

    def sweep(carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        shares = _shares(slopes, values, carry[1])
        least = finite(1 / slopes.by_column(shares, "max")[:n])
        most = finite(slopes.by_column(1 / safe_divisor(shares, jnp.inf), "max")[:n])
        count = slopes.by_column((shares > 0).astype(shares.dtype))[:n]
        mean = finite(jnp.exp(-slopes.by_column(jnp.log(safe_divisor(shares)))[:n] / count))
        # Too small a size does more harm than the user's unit, so all rows must agree on it.
        modest = jnp.minimum(most, 1)
        unknown = jnp.maximum(jnp.minimum(mean, _MEAN_OVER_LEAST * least), modest)
        guess = jnp.where(known > 0, jnp.maximum(least, _NEGLIGIBLE * modest), unknown)
        return carry[0] + 1, jnp.maximum(known, jnp.minimum(guess, width))

    # The second sweep reaches variables whose rows had no size in the first.
    sweeps = jnp.where(jnp.all(known > 0), 1, 2)
    sizes = while_loop(lambda carry: carry[0] < sweeps, sweep, (jnp.int32(0), known))[1]
    # A variable that may cross its own unit is not taken to be far smaller than that.
    return jnp.maximum(safe_divisor(sizes, safe_divisor(width)), jnp.minimum(finite(width), 1))


def _by_leaf(function: KKTFunction, raw: Linearization, known: Array, width: Array) -> Array:
    """Without the entries of the Jacobian, each array of variables has one size."""
    n = known.size
    slopes = raw.jacobian(function).row_sizes(
        jnp.asarray(np.arange(raw.point.size) < n, known.dtype)
    )
    guess = jnp.maximum(finite(largest(finite(raw.value[:n])) / largest(slopes[:n])), 1)
    ends = np.cumsum([math.prod(shape) for shape in function.x.shapes])
    leaves = [jnp.full_like(leaf, largest(leaf)) for leaf in jnp.split(known, ends[:-1])]
    return safe_divisor(jnp.minimum(safe_divisor(jnp.concatenate(leaves), guess), width))


def _checked(
    function: KKTFunction, raw: Linearization, sizes: Array, safe: Array, lower: Array, upper: Array
) -> Array:
    """Shrink large sizes towards `safe`, until $K$ changes over them about as its slopes say."""
    n = sizes.size
    x, multipliers = raw.point[:n], raw.point[n:]
    inwards = jnp.where(upper - x >= x - lower, 1, -1) * np.linspace(0.3, 0.5, n, dtype=x.dtype)

    def shrink(carry: tuple[Scalar, Array, Array]) -> tuple[Scalar, Array, Array]:
        checks, sizes, doubtful = carry
        probe = jnp.clip(x + jnp.where(sizes > 4 * safe, inwards * sizes, 0), lower, upper)
        change = evaluate(function, jnp.concatenate([probe, multipliers])) - raw.value
        expected = raw.jacobian(function).row_sizes(jnp.pad(sizes, (0, multipliers.size)))
        wild = ~(jnp.abs(change) <= 2 * (jnp.abs(raw.value) + expected))
        if (entries := raw.entries) is None:
            doubtful &= largest(change) > 2 * largest(jnp.abs(raw.value) + expected)
            doubtful |= ~jnp.all(jnp.isfinite(change))
        else:
            # A wild row with no slope at all could be any variable's fault.
            suspects = jnp.abs(entries.values) * entries.at_rows(wild)
            doubtful = (entries.by_column(suspects)[:n] > 0) | jnp.any(wild & (expected == 0))
        doubtful &= sizes > 4 * safe
        sizes = jnp.where(doubtful, jnp.maximum(sizes / 8, safe), sizes)
        return checks + 1, sizes, doubtful & (sizes > 4 * safe)

    first = jnp.int32(0), sizes, sizes > 4 * safe
    return while_loop(lambda c: (c[0] < _MAX_CHECKS) & jnp.any(c[2]), shrink, first)[1]
