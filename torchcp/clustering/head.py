"""The path that this had in version 0.2.0, and that pickles name."""

from torchcp.spectral.soft_head import ClusterHead

__all__ = ["ClusterHead"]
