"""The rows of a KKT system, by the names that the user gave."""

from typing import Any, Literal, NamedTuple

import equinox as eqx

from nmjax.core.trees import Layout, entry_text

Kind = Literal["variable", "ineq", "eq"]


class Name(NamedTuple):
    owner: str  # Such as "player 'gas'"; empty for a shared constraint, and without players.
    entry: str  # Such as "x['gas'][1]" or "shared_ineq[0]".
    kind: Kind


class Names(eqx.Module):
    x: Layout
    ineq: Layout
    eq: Layout
    # Where the player stands in an entry's path: at its start, or first among the array's indices.
    players: Literal["path", "index"] | None = eqx.field(static=True)

    def __call__(self, row: int) -> Name:
        if row < self.x.size:
            path, index = self.x.locate(row)
            return Name(self._split(path, index)[0], "x" + entry_text(path, index), "variable")
        row -= self.x.size
        kind: Kind = "ineq" if row < self.ineq.size else "eq"
        layout, row = (self.ineq, row) if kind == "ineq" else (self.eq, row - self.ineq.size)
        (part, *path), index = layout.locate(row)
        if part.name == "shared":
            label = f"shared_{kind}" if self.players else "feasible"
            return Name("", label + entry_text(path, index), kind)
        owner, entry = self._split(path, index)
        return Name(owner, "shared_" * (part.name == "copies") + kind + entry, kind)

    def _split(self, path: Any, index: tuple[int, ...]) -> tuple[str, str]:
        """The owner, and the rest of the entry."""
        if self.players is None:
            return "", entry_text(path, index)
        if self.players == "index" or not path:
            return f"player {index[0]}", entry_text(path, index[1:])
        key = path[0].key if hasattr(path[0], "key") else getattr(path[0], "idx", path[0])
        return f"player {key!r}", entry_text(path[1:], index)
