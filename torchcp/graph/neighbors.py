"""Nearest neighbours: one entry point, with an exact and an approximate back end."""

import sys
import warnings
from importlib.util import find_spec
from typing import Literal

import torch
from torch import Tensor

from torchcp.graph.exact import exact_neighbors
from torchcp.linalg.tensors import full_precision
from torchcp.runtime.errors import ApproximationWarning
from torchcp.runtime.ranks import gather_shares, my_share

SearchMethod = Literal["auto", "exact", "faiss"]

# Exact search is quadratic. On a CPU it takes minutes from about this many queries.
_EXACT_LIMIT = 200_000


@full_precision
@torch.no_grad()
def find_neighbors(
    queries: Tensor, points: Tensor, k: int, search: SearchMethod = "auto"
) -> Tensor:
    """Return the positions of each query's ``k`` nearest points, nearest first."""
    large = min(len(queries), len(points)) > _EXACT_LIMIT and points.device.type == "cpu"
    # On macOS, FAISS and torch each bring an OpenMP runtime, and the two can crash the process.
    if search == "auto" and large and sys.platform != "darwin" and find_spec("faiss"):
        search = "faiss"
        warnings.warn(
            f"The neighbours of {len(queries):,} items are approximate (FAISS). "
            "Pass search='exact' for exact ones, or search='faiss' to silence this.",
            ApproximationWarning,
            stacklevel=2,
        )
    share = my_share(len(queries))
    mine = queries[share.start : share.stop]
    found = _faiss(mine, points, k) if search == "faiss" else exact_neighbors(mine, points, k)
    return gather_shares(found, len(queries))


def find_other_neighbors(points: Tensor, k: int, search: SearchMethod = "auto") -> Tensor:
    """Return each point's ``k`` nearest other points."""
    return without_self(find_neighbors(points, points, k + 1, search), range(len(points)))


def without_self(found: Tensor, items: range) -> Tensor:
    """Shorten the neighbour lists of ``items`` by one, which is the item itself if it is there."""
    # Among identical points, a point need not come first in its own list, or be in it at all.
    own = found == torch.arange(items.start, items.stop, device=found.device)[:, None]
    return torch.where(own.cumsum(dim=1)[:, :-1] > 0, found[:, 1:], found[:, :-1])


def _faiss(queries: Tensor, points: Tensor, k: int) -> Tensor:
    """Search an HNSW graph. FAISS runs on the CPU, wherever the points are."""
    try:
        import faiss
    except ImportError as error:
        raise ImportError("search='faiss' needs the `ann` extra: pip install faiss-cpu") from error

    index = faiss.IndexHNSWFlat(points.shape[1], 16)
    index.hnsw.efConstruction, index.hnsw.efSearch = 64, max(64, 2 * k)
    index.add(points.detach().float().cpu().numpy())
    found = torch.from_numpy(index.search(queries.detach().float().cpu().numpy(), k)[1])
    found = found.to(points.device)
    # Among many duplicates HNSW may reach fewer than k points, and pads with -1.
    (short,) = (found[:, -1] < 0).nonzero(as_tuple=True)
    found[short] = exact_neighbors(queries[short], points, k)
    return found
