"""Smooth minimisation: line searches, directions, block decomposition and optax transforms."""
