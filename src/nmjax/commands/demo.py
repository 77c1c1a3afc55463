"""`nmjax demo`: the river basin game, from the iteration log to the equilibrium check."""

import time

import jax
import numpy as np

from nmjax import problems
from nmjax.equilibria.check import check_equilibrium
from nmjax.solve import solve

_STORY = """\
The river basin pollution game (A13; Krawczyk and Uryasev, 2000).
Three firms choose their output. Two stations downstream cap their joint pollution.
"""


def run_demo() -> int:
    """Solve the game and print the result; the exit code is 0 if it is an equilibrium."""
    print(_STORY, flush=True)
    case = problems.get("A13")
    with jax.enable_x64():
        solution = solve(case.problem, case.starts[0], history=True)
        times = []
        for _ in range(20):
            start = time.perf_counter()
            solve(case.problem, case.starts[0], history=True)
            times.append(time.perf_counter() - start)

        assert solution.history is not None
        print(f"Iteration log\n{'step':>6} {'residual':>10} {'merit':>10} {'step size':>10}")
        for step, (residual, merit, _, size, _) in enumerate(
            zip(*jax.device_get(solution.history), strict=True)
        ):
            print(f"{step:6d} {residual:10.2e} {merit:10.2e} {size:10.2e}")
        print(
            f"\n{solution.message} {solution.solver} took {int(solution.steps)} steps, "
            f"in {np.median(times) * 1e3:.2f} ms once compiled.\n\nStrategies"
        )
        for firm, (output, known) in enumerate(zip(solution.x, case.solutions[0], strict=True), 1):
            print(f"  firm {firm}: output {output:9.6f}   (reference {float(known):9.6f})")
        print("\nMultipliers of the shared constraints (the price of pollution)")
        for station, price in enumerate(solution.multipliers.shared_ineq, 1):
            print(f"  station {station}: {price:.5f}")

        print("\nEquilibrium check: what each firm could gain by deviating alone", flush=True)
        check = check_equilibrium(case.problem, solution.x)  # type: ignore[arg-type]
        for firm, (gain, violation) in enumerate(zip(check.gain, check.violation, strict=True), 1):
            print(f"  firm {firm}: gain {gain:.1e}, constraint violation {violation:.1e}")
        print("This is an equilibrium." if check else "This is not an equilibrium.")
        return 0 if check and solution.success else 1
