"""Games, QVIs and complementarity problems, all lowered to one KKT system."""

from nmjax.equilibria.game import Game, Player
from nmjax.equilibria.variational import QVI, Complementarity

__all__ = ["QVI", "Complementarity", "Game", "Player"]
