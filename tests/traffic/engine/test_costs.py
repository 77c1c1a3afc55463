from decimal import Decimal, localcontext

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nmjax.traffic.engine.costs import HYPERBOLIC, empty_links, move, set_flows


@numba.njit
def moved(links, change):
    return move(links, 0, change)


@settings(max_examples=200)
@given(st.sampled_from([0.5, 1, 1.5, 4, 16.83]), st.floats(-14, -0.1), st.sampled_from([-1, 1, 9]))
def test_a_move_keeps_its_digits_however_small_it_is(power, exponent, factor):
    flow = 1234.5
    change = factor * flow * 10**exponent
    links = empty_links(*(np.array([float(value)]) for value in (2, 1000, power)))
    set_flows(links, np.array([flow]))
    remainder = moved(links, change)
    with localcontext(prec=80):
        p, old, new = Decimal(power), Decimal(flow), Decimal(flow) + Decimal(change)
        before, after = (2 * (volume / 1000) ** p for volume in (old, new))
        exact = (after * new - before * old) / (p + 1) - before * Decimal(change)
    assert remainder == pytest.approx(float(exact), rel=1e-7, abs=0)
    assert links.delay[0] == pytest.approx(float(after), rel=1e-9)
    assert links.slope[0] == pytest.approx(float(p * after / new), rel=1e-8)


@settings(max_examples=300)
@given(
    st.sampled_from([30.0, 990.0, 1234.5]),
    st.sampled_from([1e-4, 0.085]),
    st.floats(-14, -0.1),
    st.sampled_from([-1, 1, 90]),
    st.booleans(),
)
def test_so_does_a_move_on_a_hyperbola(flow, bend, exponent, factor, marginal):
    change = factor * flow * 10**exponent
    values = (np.array([value]) for value in (2.0, 1000.0, HYPERBOLIC))
    links = empty_links(*values, np.array([[0.99, bend]]), marginal)
    set_flows(links, np.array([flow]))
    remainder = moved(links, change)

    def integral(volume):
        u = volume / 1000 - Decimal(0.99)  # noqa: RUF032
        root = (u * u + Decimal(bend)).sqrt()
        if marginal:
            return 2 * volume * (u + root)
        return 1000 * (u * u + u * root + Decimal(bend) * (u + root).ln())

    with localcontext(prec=120):
        old, new, tiny = Decimal(flow), Decimal(flow) + Decimal(change), Decimal("1e-30")

        def delay(volume):
            return (integral(volume + tiny) - integral(volume - tiny)) / (2 * tiny)

        exact = integral(new) - integral(old) - delay(old) * Decimal(change)
        after, slope = delay(new), (delay(new + tiny) - delay(new)) / tiny
    assert remainder == pytest.approx(float(exact), rel=1e-7, abs=0)
    assert links.delay[0] == pytest.approx(float(after), rel=1e-12)
    assert links.slope[0] == pytest.approx(float(slope), rel=1e-10)
