"""The path that this had in version 0.2.0, and that pickles name."""

from torchcp.propagation.affinity import Affinity, adjust_affinity

__all__ = ["Affinity", "adjust_affinity"]
