"""The path that this had in version 0.2.0, and that pickles name."""

from torchcp.spectral.head import SpectralHead

__all__ = ["SpectralHead"]
