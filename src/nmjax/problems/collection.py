"""What the games of the standard collection share: their data file and the making of a `Case`."""

import functools
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from nmjax.equilibria import Game
from nmjax.problems.case import Case

COLLECTION = "Facchinei and Kanzow (2010), SIAM J. Optim. 20"


@functools.cache
def _all_data() -> dict[str, dict[str, Any]]:
    return json.loads(resources.files(__package__).joinpath("games.json").read_text("utf-8"))


def data(name: str) -> dict[str, Any]:
    """A game's coefficients, and its `solutions` as flat vectors."""
    return _all_data()[name]


def like(x: Array, values: Any) -> Array:
    """Coefficients in the float type of `x`, so that float32 is not promoted."""
    return jnp.asarray(np.asarray(values), jnp.result_type(x, float))


def game_case(
    name: str,
    game: Game,
    shapes: Sequence[tuple[int, ...]],
    starts: Sequence[ArrayLike],
    *,
    after: str = "",
    source: str = COLLECTION,
    unique: bool = False,
    doubts: str = "",
) -> Case:
    """The case of a game. A start is the joint vector, or one number for all its entries."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def by_player(joint: Any) -> list[np.ndarray]:
        pieces = np.split(np.full(ends[-1], joint, float), ends[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    return Case(
        name,
        game,
        tuple(map(by_player, starts)),
        source=f"{source}, after {after}" if after else source,
        solutions=tuple(map(by_player, data(name)["solutions"])),
        unique=unique,
        doubts=doubts,
    )
