"""Which entries of a Jacobian can be nonzero, from the jaxpr of its function."""
