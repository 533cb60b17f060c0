"""The path that this had in version 0.2.0, and that pickles name."""

from torchcp.active.learner import ActiveClustering

__all__ = ["ActiveClustering"]
