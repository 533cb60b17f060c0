"""The objective, and the moves that raise it."""

from functools import partial

from torchcp.moved import look_up

__getattr__ = partial(look_up, __name__)  # Pickles of 0.2.0 name a module that stood here.
