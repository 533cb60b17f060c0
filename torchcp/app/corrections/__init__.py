"""A user's table given back with results, and what they then changed in it."""
