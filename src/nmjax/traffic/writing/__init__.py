"""Writing results. An existing file is replaced only once the new one is complete."""
