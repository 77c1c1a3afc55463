"""The rows of a KKT system, by the names that the user gave."""

from typing import Any, Literal, NamedTuple

import equinox as eqx

from nmjax.core.axes import LabelKey
from nmjax.core.trees import Layout, entry_text

Kind = Literal["variable", "ineq", "eq"]


class Name(NamedTuple):
    owner: str  # Such as "player 'gas'"; empty for a shared constraint, and without players.
    entry: str  # Such as "x['gas'][1]" or "shared_ineq[0]".
    kind: Kind

    @property
    def is_price(self) -> bool:
        return self.owner.startswith("market ")


class Names(eqx.Module):
    x: Layout
    ineq: Layout
    eq: Layout
    # Where the player stands in an entry's path: at its start, or first among the array's indices.
    players: Literal["path", "index"] | None = eqx.field(static=True)
    markets: tuple[Any, ...] = eqx.field(static=True, default=())  # Their keys among the players.

    def __call__(self, row: int) -> Name:
        kind, path, index = self.locate(row)
        if kind == "variable":
            return Name(self._split(path, index)[0], "x" + entry_text(path, index), kind)
        part, *path = path
        if part.name == "shared":
            label = f"shared_{kind}" if self.players else "feasible"
            return Name("", label + entry_text(path, index), kind)
        owner, entry = self._split(path, index)
        return Name(owner, "shared_" * (part.name == "copies") + kind + entry, kind)

    def locate(self, row: int) -> tuple[Kind, Any, tuple[int, ...]]:
        if row < self.x.size:
            return "variable", *self.x.locate(row)
        if (row := row - self.x.size) < self.ineq.size:
            return "ineq", *self.ineq.locate(row)
        return "eq", *self.eq.locate(row - self.ineq.size)

    def _split(self, path: Any, index: tuple[int, ...]) -> tuple[str, str]:
        """The owner, and the rest of the entry."""
        if self.players is None:
            return "", entry_text(path, index)
        if self.players == "index" or not path or isinstance(path[0], LabelKey):
            key, entry = index[0], entry_text(path, index[1:])
        else:
            key, entry = key_of(path[0]), entry_text(path[1:], index)
        return f"{'market' if key in self.markets else 'player'} {key!r}", entry


def key_of(entry: Any) -> Any:
    """The key or the position that an entry of a path stands for."""
    return entry.key if hasattr(entry, "key") else getattr(entry, "idx", entry)
