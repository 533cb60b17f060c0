"""The objective, and the moves that raise it."""
