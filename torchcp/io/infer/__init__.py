"""Which column is what, and which item a row speaks of."""
