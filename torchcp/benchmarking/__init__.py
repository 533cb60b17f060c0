"""Comparing retrieval methods on one benchmark, in a table to publish from."""
