"""The speed of a GPU, beside the same work in plain dense torch, on generated items.

    python -m training.speed.gpu [--device cuda:1] [--smallest]

Each table goes on to larger sizes while its share of seven minutes lasts, so a faster device prints
more rows. `pytest -m gpu` checks that the results are right.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from sklearn.metrics import adjusted_rand_score
from torch import Tensor
from torch.nn.functional import normalize

import torchcp
from torchcp.runtime.devices import best_device
from torchcp.runtime.memory import fits
from torchcp.spectral.kmeans import kmeans
from training.common.tables import print_table
from training.common.timing import timed
from training.speed import batch
from training.speed.batch import ALPHA, K
from training.speed.scale.inputs import CLASSES, generate

SECONDS = 7 * 60
# The N×N arrays that a dense peer holds at once, its backward included.
DENSE_ARRAYS = 16


class Problem(NamedTuple):
    x: Tensor
    labels: Tensor
    pairs: tuple[Tensor, Tensor]

    @classmethod
    def generate(cls, size: int, device: torch.device) -> "Problem":
        labels = torch.randint(CLASSES, (size,))
        pairs = torchcp.sample_pairs(labels, size // 2)
        return cls(generate(labels).to(device), labels.to(device), pairs)

    def constraints(self, kind: str) -> torchcp.Constraints:
        if kind == "pairs":
            return torchcp.Constraints.from_pairs(*self.pairs, size=len(self.x)).to(self.x.device)
        tenth = torch.arange(len(self.x), device=self.x.device) % 10 == 0
        return torchcp.Constraints.from_labels(self.labels.where(tenth, -1))


def search(problem: Problem, dense: bool) -> str:
    x = normalize(problem.x)
    if dense:
        (x @ x.T).topk(K + 1)
    else:
        torchcp.knn_graph(x, K, search="exact")
    return ""


def layer(kind: str, problem: Problem, dense: bool) -> str:
    """Go from features to the scores of 256 rows, and back to the features' gradient."""
    x, z = problem.x.detach().requires_grad_(), problem.constraints(kind)
    if dense:
        scores, route = batch.plain(x, z.to_dense)[:256], ""
    else:
        found = torchcp.E2CP(ALPHA)(torchcp.knn_graph(x, K, search="exact"), z)
        scores, route = found.block(slice(256)), found.route
    scores.square().sum().backward()
    return route


def cluster(problem: Problem, dense: bool) -> str:
    if dense:
        found = published(problem.x, problem.constraints("pairs")).cpu()
    else:
        model = torchcp.ConstrainedSpectralClustering(CLASSES, search="exact", random_state=0)
        must, cannot = problem.pairs
        found = model.fit(problem.x, must_link=must, cannot_link=cannot).labels_
    return f"ARI {adjusted_rand_score(problem.labels.cpu(), found):.2f}"


def published(x: Tensor, z: torchcp.Constraints) -> Tensor:
    """Eq. 12 and 13, and k-means of the eigenvectors."""
    scores = batch.plain(x, z.to_dense).clamp(-1, 1)
    w = scores.clamp(min=0) + batch.plain_graph(x) * (1 - scores.abs())
    scale = w.sum(dim=1).rsqrt()
    vectors = torch.linalg.eigh(scale[:, None] * w * scale).eigenvectors[:, -CLASSES:]
    return kmeans(normalize(vectors), CLASSES, 10, torch.Generator().manual_seed(0))


TABLES: dict[str, Callable[[Problem, bool], str]] = {
    "Neighbours": search,
    "Graph, layer and backward, by labels": partial(layer, "labels"),
    "Graph, layer and backward, by pairs": partial(layer, "pairs"),
    "A clustering by pairs": cluster,
}


def measure(work: Callable[[], str], device: torch.device) -> tuple[float, str]:
    def to_the_end() -> str:
        note = work()
        torch.ones(1, device=device).item()  # A GPU's queue has to run out.
        return note

    return timed(to_the_end, runs=3, patience=0.5)


def rows(
    work: Callable[[Problem, bool], str], device: torch.device, seconds: float
) -> Iterator[list[str]]:
    """Double the items. Ours then take at most four times as long, and the peer eight."""
    end, size, ours, theirs = time.monotonic() + seconds, 2000, 0.0, 0.0
    for dense in (False, True):  # The first call loads kernels and libraries.
        work(Problem.generate(1100, device), dense)
    while True:
        problem = Problem.generate(size, device)
        ours, note = measure(partial(work, problem, False), device)
        row = [f"{size:,}", f"{ours:.3f} s {note}".strip(), "Too large", ""]
        in_time = size == 2000 or 8 * theirs < (end - time.monotonic()) / 3
        if in_time and fits(DENSE_ARRAYS * 4 * size**2, device):
            theirs, note = measure(partial(work, problem, True), device)
            row[2:] = f"{theirs:.3f} s {note}".strip(), f"{theirs / ours:.1f}×"
        yield row
        size *= 2
        if size > 1_100_000 or time.monotonic() + 6 * ours + 1 > end:
            return


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="a GPU if there is one, unless given")
    parser.add_argument("--smallest", action="store_true", help="only try that it all runs")
    arguments = parser.parse_args()
    try:
        device = best_device(arguments.device)
    except ValueError as error:
        parser.error(str(error))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"
    print(f"{name}, torch {torch.__version__}. Above 1×, torchcp is faster.")
    torch.manual_seed(0)
    end = time.monotonic() + (0 if arguments.smallest else SECONDS)
    sizes = batch.SIZES[:2] if arguments.smallest else batch.SIZES
    print_table(batch.HEADER, batch.rows(batch.WIDTH, device, sizes))
    for done, (title, work) in enumerate(TABLES.items()):
        share = (end - time.monotonic()) / (len(TABLES) - done)
        print_table([title, "torchcp", "Dense torch", "Speed"], rows(work, device, share))


if __name__ == "__main__":
    main()
