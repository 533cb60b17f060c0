"""Losses that train a network through propagation, or on what propagation found."""
