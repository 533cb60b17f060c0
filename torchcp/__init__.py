"""Pairwise constraint propagation (Lu, Ip and Peng) as differentiable PyTorch layers."""

import sys

import lazy_loader

from torchcp.moved import MovedModules

__version__ = "0.4.0"

# The public names are listed in __init__.pyi, and each loads when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sys.meta_path.append(MovedModules())
