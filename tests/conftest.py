import os
from contextlib import suppress
from pathlib import Path

import pytest
import torch

with suppress(ImportError):  # The GPU tests run without it.
    from hypothesis import settings

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=40, database=None
    )
    settings.load_profile("seeded")


def pytest_configure(config):
    """Collect only ``tests/gpu`` for ``-m gpu``, as the other files import more packages."""
    everything = config.args_source == pytest.Config.ArgsSource.TESTPATHS
    if everything and config.option.markexpr == "gpu":
        config.args = [str(Path(__file__).parent / "gpu")]


@pytest.fixture(autouse=True)
def isolated(tmp_path_factory, monkeypatch):
    """Seed torch, and keep every test out of the user's embedding cache."""
    torch.manual_seed(0)
    monkeypatch.setenv("TORCHCP_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(scope="session")
def real_data():
    """Return a function from a data set's name to its folder, which skips when it is missing."""
    root = os.environ.get("TORCHCP_DATA")
    root = Path(root).resolve() if root else None

    def find(name):
        if root is None or not (root / name).exists():
            pytest.skip(f"needs the real data set {name!r} under $TORCHCP_DATA")
        return root / name

    return find


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return torch.device(request.param)


@pytest.fixture(params=["bag", "csr", "dense"])
def kernel(request, monkeypatch):
    """Force one sparse product, with tiles so narrow that small problems need several."""
    from torchcp.linalg import product

    monkeypatch.setattr(product, "choose_kernel", lambda _: product.Kernel(request.param, 16, 2))
