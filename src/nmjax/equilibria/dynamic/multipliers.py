"""The multipliers of a dynamic game."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, PyTree

from nmjax.core.alignment import as_labelled
from nmjax.core.trees import ravel
from nmjax.equilibria.dynamic.course import Rows
from nmjax.kkt.multipliers import Constraints, Multipliers


class Paths(NamedTuple):
    """An agent's variables. If all steer one state, each has a copy of it."""

    controls: PyTree
    states: PyTree = None  # After each step.
    last: PyTree = None  # A state that remembers the control, for an agent with rates.
    chosen: Array | None = None  # The free entries of the initial state. They have no steps.


class DynamicMultipliers(Multipliers):
    """Those of a `DynamicGame`. All but the final ones have a leading axis over the steps.

    `lower` and `upper` belong to the controls. `eq` holds the costates: each agent's multipliers
    on its next state less what the dynamics give. Those of an agent's own `eq` are `stage_eq`.
    """

    @property
    def stage_eq(self) -> PyTree:
        """The multipliers of each agent's `eq`."""
        return self._kind(1, "steps").private

    @property
    def final_ineq(self) -> PyTree:
        """The multipliers of each agent's `final_ineq`."""
        return self._kind(0, "final").private

    @property
    def final_eq(self) -> PyTree:
        """The multipliers of each agent's `final_eq`."""
        return self._kind(1, "final").private

    @property
    def shared_final_ineq(self) -> PyTree:
        """The common ones; or with `variational=False`, each agent's own."""
        kind = self._kind(0, "final")
        return kind.shared if kind.copies is None else kind.copies

    @property
    def shared_final_eq(self) -> PyTree:
        """Likewise for the equalities."""
        kind = self._kind(1, "final")
        return kind.shared if kind.copies is None else kind.copies

    @property
    def rate_lower(self) -> PyTree:
        """The multipliers of the lower bounds on the controls' changes."""
        return self._kind(0, "rate_lower").private

    @property
    def rate_upper(self) -> PyTree:
        """Likewise for the upper bounds."""
        return self._kind(0, "rate_upper").private

    @property
    def state_lower(self) -> PyTree:
        """The multipliers of the lower bounds on the states after each step."""
        return _field(super()._parts[2], "states")

    @property
    def state_upper(self) -> PyTree:
        """Likewise for the upper bounds."""
        return _field(super()._parts[3], "states")

    @property
    def _parts(self) -> Any:
        _, eq, *bounds = super()._parts
        eq = self._kind(1, "steps")._replace(private=_field(eq.defects, "states"))
        return self._kind(0, "steps"), eq, *(_field(side, "controls") for side in bounds)

    def _kind(self, kind: int, name: str) -> Constraints:
        return _field(super()._parts[kind]._replace(defects=None), name)

    def _along(self, change: Callable[[PyTree], PyTree]) -> Self:
        """With a change made to all that has steps."""

        def changed(part: Any) -> Any:
            still = "final" if isinstance(part, Rows) else "chosen"
            return change(part._replace(**{still: None}))._replace(**{still: getattr(part, still)})

        parts = jax.tree.map(changed, as_labelled(super()._parts), is_leaf=_is_ours)
        return dataclasses.replace(self, _flat=ravel(parts))


def _field(tree: PyTree, name: str) -> PyTree:
    return jax.tree.map(lambda part: getattr(part, name), tree, is_leaf=_is_ours)


def _is_ours(node: Any) -> bool:
    return isinstance(node, Rows | Paths)
