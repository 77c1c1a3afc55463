"""Jacobians, and the linear systems that they make."""
