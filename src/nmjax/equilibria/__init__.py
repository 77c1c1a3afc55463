"""Games, QVIs and complementarity problems, all lowered to one KKT system."""
