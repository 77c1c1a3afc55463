"""Reading networks, demand and counts.

Each format yields a `Table`. `links`, `trips` and their helpers give the tables their meaning,
whichever format they came from.
"""
