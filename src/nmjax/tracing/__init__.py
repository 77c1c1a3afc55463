"""All that reads or rewrites the traced program of a user's function."""
