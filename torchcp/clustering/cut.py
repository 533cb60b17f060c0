"""The path that this had in version 0.2.0, and that pickles name."""

from torchcp.spectral.cut import normalized_cut_loss

__all__ = ["normalized_cut_loss"]
