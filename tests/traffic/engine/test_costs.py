from decimal import Decimal, localcontext

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nmjax.traffic.engine.costs import bpr_links, move, set_flows


@numba.njit
def moved(links, change):
    return move(links, 0, change)


@settings(max_examples=200)
@given(st.sampled_from([0.5, 1, 1.5, 4, 16.83]), st.floats(-14, -0.1), st.sampled_from([-1, 1, 9]))
def test_a_move_keeps_its_digits_however_small_it_is(power, exponent, factor):
    flow = 1234.5
    change = factor * flow * 10**exponent
    links = bpr_links(*(np.array([float(value)]) for value in (7, 2, 1000, power)))
    set_flows(links, np.array([flow]))
    remainder = moved(links, change)
    with localcontext(prec=80):
        p, old, new = Decimal(power), Decimal(flow), Decimal(flow) + Decimal(change)
        before, after = (2 * (volume / 1000) ** p for volume in (old, new))
        exact = (after * new - before * old) / (p + 1) - before * Decimal(change)
    assert remainder == pytest.approx(float(exact), rel=1e-7, abs=0)
    assert links.cost[0] == pytest.approx(7 + float(after), rel=1e-9)
    assert links.slope[0] == pytest.approx(float(p * after / new), rel=1e-8)
