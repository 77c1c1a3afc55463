"""Players or agents in the user's container, and values that have an entry for each."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from nmjax.core.labelled import is_array, is_labelled, labelled


class Roster:
    def __init__(self, container: Any, kind: type, *others: type) -> None:
        """The members are of the `kind` that names them all, or of one of the `others`."""
        self.container, self.noun = container, kind.__name__.lower()
        if not isinstance(container, list | tuple | dict) or not container:
            raise TypeError(
                f"`{self.noun}s` must be a list or dict of at least one nm.{kind.__name__}, not "
                f"{container!r}."
            )
        self.members, self.structure = _entries(container)
        self.keys: Any = range(len(container))
        if isinstance(container, dict):
            self.keys = self.structure.flatten_up_to(type(container)((k, k) for k in container))
        self.names = []
        for key, member in zip(self.keys, self.members, strict=True):
            own = next((one for one in others if isinstance(member, one)), kind)
            self.names.append(name := f"{own.__name__.lower()} {key!r}")
            if not isinstance(member, own):
                raise TypeError(
                    f"{name.capitalize()} is {member!r}. Wrap it: nm.{kind.__name__}(cost)."
                )

    def split(self, tree: PyTree, name: str) -> tuple[Any, list[PyTree]]:
        """The container of `tree`, and its entry for each member."""
        container, count = self.container, len(self.members)
        if isinstance(container, dict):
            wanted = f"a dict with the keys {list(container)}"
            if is_labelled(tree := labelled(tree)):
                tree = {key: tree.iloc[row] for row, key in enumerate(tree.index)}
            if isinstance(tree, dict) and tree.keys() == container.keys():
                return self.structure, [tree[key] for key in self.keys]
        else:
            wanted = f"a list of {count}, or an array with that many rows"
            if is_array(tree) and tree.shape[:1] == (count,):
                return self.structure, list(tree)
            if isinstance(tree, list | tuple) and len(tree) == count:
                return _entries(tree)[::-1]
        length = f"{len(tree)} entries of " if isinstance(tree, list | tuple | dict) else ""
        raise ValueError(
            f"The game has {count} {self.noun}s, but `{name}` has {length}shape "
            f"{jax.tree.map(np.shape, tree)}. Pass {wanted}: one entry for each {self.noun}."
        )


def _entries(container: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(container, is_leaf=lambda node: node is not container)
