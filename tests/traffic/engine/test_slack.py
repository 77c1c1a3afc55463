import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nmjax.rules import Controlled, MaxOfRecent, Monotone, Progress
from nmjax.traffic.engine.slack import remember, slack, start_memory

RULES = [
    Monotone(),
    MaxOfRecent(0),
    MaxOfRecent(3),
    Controlled(1, 3),
    Controlled(2, 3),
    Controlled(0.5, 3, scale=0.01),
    Controlled(2, 3, bound=5, omega=1.5),
]


@numba.njit
def step(memory, decrease):
    remember(memory, decrease)
    return slack(memory)


@pytest.mark.parametrize("rule", RULES)
@given(st.lists(st.floats(-3, 10).filter(lambda x: abs(x) > 1e-9), max_size=10))
def test_the_kernel_s_slack_is_the_rule_s(rule, decreases):
    kernel_memory, memory = start_memory(rule), rule.init(np.float64(1e12))
    for decrease in decreases:
        memory = rule.update(memory, Progress(decrease))
        assert step(kernel_memory, decrease) == pytest.approx(
            float(rule.slack(memory)), rel=1e-12, abs=0
        )


class Bolder(Monotone):
    def slack(self, memory):
        return 1.0


@pytest.mark.parametrize("rule", [Bolder(), Controlled(shape=abs)])
def test_a_rule_that_the_kernel_cannot_honour_is_refused(rule):
    with pytest.raises(ValueError, match="cannot use the rule"):
        start_memory(rule)
