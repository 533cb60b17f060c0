"""A table with a header, and what its cells spell: ids, numbers, classes and links."""
