"""Games on communication networks: internet switching and the allocation of radio power."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nmjax.equilibria import Game, Player
from nmjax.problems.case import Case
from nmjax.problems.collection import data, game_case, like

_USERS = [()] * 10
_STARTS = [0.01, 0.1, 1]
_KESSELMAN = "Kesselman, Leonardi and Bonifaci"


def _switching_cost(user: int, power: int = 1) -> Callable[[list[Array], None], Array]:
    """Minus the user's share of the traffic, times what is left of the buffer."""

    def cost(x: list[Array], args: None) -> Array:
        total = jnp.stack(x).sum()
        return -x[user] / total * (1 - total) ** power

    return cost


def _overflow(x: list[Array], args: None) -> Array:
    return jnp.stack(x).sum() - 1


def _nearly_full(x: list[Array], args: None) -> Array:
    total = jnp.stack(x).sum()
    return jnp.stack([total - 1, 0.99 - total])


def a1() -> Case:
    """The first user has a reserved range, and need not respect the buffer."""
    others = [Player(_switching_cost(i), lower=0.01, ineq=_overflow) for i in range(1, 10)]
    game = Game([Player(_switching_cost(0), lower=0.3, upper=0.5), *others])
    return game_case("A1", game, _USERS, _STARTS, after=_KESSELMAN, unique=True)


def a2() -> Case:
    """A1 with four more sensitive users, two who must fill the buffer and two with a cap."""
    others = [
        Player(
            _switching_cost(i, power=2 if i <= 4 else 1),
            lower=0.01,
            upper={8: 0.06, 9: 0.05}.get(i),
            ineq=_nearly_full if i in (4, 5) else _overflow,
        )
        for i in range(1, 10)
    ]
    game = Game([Player(_switching_cost(0), lower=0.3, upper=0.5), *others])
    return game_case("A2", game, _USERS, _STARTS, after=_KESSELMAN)


def a14() -> Case:
    """Ten equal users who share the buffer."""
    users = [Player(_switching_cost(i), lower=0.01) for i in range(10)]
    game = Game(users, shared_ineq=_overflow)
    return game_case("A14", game, _USERS, [0.01], after=_KESSELMAN, unique=True)


def power_allocation(name: str) -> Case:
    """Each link spends the least power on its carriers that gives it a required rate."""
    coefficients = data(name)
    gain, noise = np.array(coefficients["gain"]), coefficients["sigma"] ** 2
    links, _, carriers = gain.shape

    def link(i: int) -> Player:
        cross_gain = np.where(np.arange(links)[:, None] == i, 0, gain[i])

        def missing_rate(x: list[Array], args: None) -> Array:
            interference = noise + (like(x[i], cross_gain) * jnp.stack(x)).sum(0)
            rates = jnp.log2(1 + like(x[i], gain[i, i]) * x[i] / interference)
            return coefficients["L"] - rates.sum()

        return Player(lambda x, args: x[i].sum(), lower=0.0, ineq=missing_rate)

    return game_case(
        name,
        Game([link(i) for i in range(links)]),
        [(carriers,)] * links,
        [0],
        after="Pang, Scutari, Facchinei and Wang",
        doubts=(
            "No published solution confirms the data. The rate constraint has the model's usual "
            "form, which the transcription garbles."
        ),
    )


CASES: dict[str, Callable[[], Case]] = {
    "A1": a1,
    "A2": a2,
    "A9a": partial(power_allocation, "A9a"),
    "A9b": partial(power_allocation, "A9b"),
    "A14": a14,
}
