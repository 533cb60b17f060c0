"""Propagation over a memory bank of the whole training set, for loops that see one batch."""
