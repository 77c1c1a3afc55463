"""The multipliers of a dynamic game."""

from typing import Any

from jaxtyping import PyTree

from nmjax.kkt.multipliers import Multipliers


class DynamicMultipliers(Multipliers):
    """Those of a `DynamicGame`, each with a leading axis over the steps.

    `lower` and `upper` belong to the controls. `eq` holds the costates: each agent's multipliers
    on its next state less what the dynamics give.
    """

    @property
    def state_lower(self) -> PyTree:
        """The multipliers of the lower bounds on the states after each step."""
        return self._of("states", super()._parts[2])

    @property
    def state_upper(self) -> PyTree:
        """Likewise for the upper bounds."""
        return self._of("states", super()._parts[3])

    @property
    def _parts(self) -> Any:
        ineq, eq, *bounds = super()._parts
        return ineq, eq, *(self._of("controls", side) for side in bounds)

    def _of(self, key: str, paths: PyTree) -> PyTree:
        agents = self._layout.players
        return paths and agents.unflatten(own[key] for own in agents.flatten_up_to(paths))
