"""Where the unknowns of a problem over time stand in its point."""

import numpy as np


class Stages:
    """Tables of places, with a row for each step. The variables come first, and the costates last.

    `first` has the place of each initial state that is a variable, and -1 for the others. The
    multipliers of `constraints` belong to a step, and the `final` ones to the last states.
    """

    def __init__(
        self,
        controls: np.ndarray,
        states: np.ndarray,
        costates: np.ndarray,
        first: np.ndarray,
        constraints: np.ndarray,
        final: np.ndarray,
    ) -> None:
        self.controls, self.states, self.costates = controls, states, costates
        self.free = np.flatnonzero(first >= 0)
        self.chosen = first[self.free]
        self.given = np.hstack([np.vstack([first, states[:-1]]), controls])
        self.variables = controls.size + states.size + self.chosen.size
        self.multipliers = constraints.size + final.size
        last_only = np.vstack([np.full((len(states) - 1, final.size), -1), final])
        self._constraints = np.hstack([constraints, last_only])

        # The column by which each row is eliminated; -1 for the rows that are left to pivoting.
        self.partners = np.full(self.ranges[1].stop + costates.size, -1)
        self.partners[states], self.partners[costates] = costates, states
        self.partners[self.ranges[1]] = self.ranges[1]

        swept = np.hstack([controls, states, costates])
        self.order = np.argsort(np.append(swept, self.chosen))
        self.times = np.zeros(self.order.size + self.multipliers, int)
        table = np.hstack([swept, self._constraints])
        self.times[table[table >= 0]] = np.nonzero(table >= 0)[0]

    @property
    def ranges(self) -> tuple[range, range]:
        """The places of the variables, and of the constraints' multipliers."""
        return range(self.variables), range(self.variables, self.variables + self.multipliers)

    def __hash__(self) -> int:
        return hash(self.times.size)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stages) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )

    def possible(self) -> tuple[np.ndarray, np.ndarray]:
        """Every entry that the Jacobian of such a problem may have."""
        after = np.hstack([self.controls, self.states, self._constraints])
        multipliers = np.hstack([self.costates, self._constraints])
        blocks = (self.given, self.given), (after, after), (self.given, multipliers)
        rows, columns = np.hstack(
            [np.reshape(np.broadcast_arrays(a[:, :, None], b[:, None]), (2, -1)) for a, b in blocks]
            + [np.array([self.states.ravel(), self.costates.ravel()])]
        )
        real = (rows >= 0) & (columns >= 0)
        return np.append(rows[real], columns[real]), np.append(columns[real], rows[real])
