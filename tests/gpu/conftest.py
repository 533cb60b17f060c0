"""``pytest -m gpu``: CUDA against the CPU, on generated items and with the smallest install.

Without a GPU the CPU stands in for it, which proves the tests themselves.
"""

import pytest
import torch


@pytest.fixture
def gpu():
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")
