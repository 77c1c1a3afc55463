"""Games over time, declared by stage."""
