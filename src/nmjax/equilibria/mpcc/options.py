"""Every constant of the method for complementarity constraints, with its source.

Members of pairs are in the units that the start shows, and the cost is of order 1. "LLN" is
Leyffer, Lopez-Calva and Nocedal (2006), SIAM J. Optim. 17, 52-77.
"""

FIRST_PENALTY, PENALTY_GROWTH = 1.0, 10.0  # As in LLN.
AFTER_FAILURE = 100.0  # The growth after a program that had no solution.
MOST_PENALTY = 1e8
NEARLY_COMPLEMENTARY = 1e-3  # From this violation down, the nearest piece is tried.
RUNAWAY = 1e3  # A violation that has grown so much shows that the penalty is too small.
PROGRESS, MOST_IDLE = 0.5, 3  # So many rises that do not halve the violation end an attempt.
SHAKES = 0.0, 0.1, 1.0, 1.0, 3.0  # The random moves of the start, by attempt.

ROUND_STEPS = 300  # For one program.
WARM_STEPS = 20  # For the piece of a warm start, which new data may have made infeasible.
WELL_BELOW, EXTRA_STEPS = 64, 10  # Past the tolerance, as `solve` goes on in a flat valley.
BIACTIVE = 10.0  # A member below so many tolerances counts as zero.
MOST_ROUNDS = 5000  # Enough for all the pieces around 12 pairs.
