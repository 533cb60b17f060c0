"""The data sets, and the pairs and few labels drawn from their classes."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import minmax_scale, normalize, scale
from torch import Tensor

from torchcp import Graph, sample_pairs
from torchcp.clustering.graph.inputs import choose_metric
from torchcp.clustering.paper import paper_graph
from torchcp.runtime.files import data_folder

EMBEDDED = {
    "Scene": ("embeddings/scene8.npz", "dinov2_small"),
    "BANKING77": ("collections/banking77.npz", "features"),
    "Google News": ("collections/googlenews152.npz", "features"),
    "ORL": ("collections/orl.npz", "features"),
    "Isolet": ("collections/isolet.npz", "features"),
    "Scene, ResNet-18": ("embeddings/scene8.npz", "resnet18"),
}
CLIP = {
    "Caltech-101": ("clip/caltech101.npz", "features"),
    "Pets": ("clip/oxford_pets.npz", "features"),
    "DTD": ("clip/dtd.npz", "features"),
    "Cars": ("clip/stanford_cars.npz", "features"),
    "Flowers": ("clip/oxford_flowers.npz", "features"),
}
MORE = {"COIL-20": ("collections/coil20.npz", "features"), **CLIP}
# No setting may be chosen on these.
TO_CHECK_ON = {
    "CLINC150": ("collections/clinc150.npz", "features"),
    "HWU64": ("collections/hwu64.npz", "features"),
    "Tweets": ("collections/tweet89.npz", "features"),
    "StackOverflow": ("collections/stackoverflow20.npz", "features"),
    "SUN397": ("clip/sun397.npz", "features"),
    "UCF101": ("clip/ucf101.npz", "features"),
}
COLLECTIONS = tuple(EMBEDDED)[:5]
SCENE = ("Scene", "Scene, ResNet-18")
UCI = ("Wine", "Ionosphere", "Soybean", "WDBC")
MFEAT = tuple(f"mfeat-{view}" for view in ("fac", "fou", "kar", "mor", "pix", "zer"))
# The paper's numbers of pairs on Scene.
FEW, MANY, SCENE_SIZE = 300, 2400, 2688
NEAREST = 50

Pairs = tuple[Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class Problem:
    """Features with their true classes, and any published pairs by percentage."""

    features: np.ndarray
    labels: np.ndarray
    published: dict[int, np.ndarray] | None = None

    @property
    def n_clusters(self) -> int:
        return len(np.unique(self.labels))

    @property
    def unit_length(self) -> bool:
        return np.allclose(np.linalg.norm(self.features, axis=1), 1)

    @cached_property
    def graph(self) -> Graph:
        """The graph of the paper's algorithm."""
        features = torch.from_numpy(self.features)
        return paper_graph(features, self.n_clusters, None, choose_metric("auto", features), "auto")

    def ari(self, clusters: np.ndarray | Tensor) -> float:
        return adjusted_rand_score(self.labels, clusters)

    def count(self, budget: int) -> int:
        """Return the number of pairs that stands to these items as ``budget`` does to Scene's."""
        return round(budget * len(self.labels) / SCENE_SIZE)

    def draw(self, budget: int, seed: int, flip: float = 0.0) -> Pairs:
        return self.random(self.count(budget), seed, flip)

    def random(self, count: int, seed: int, flip: float = 0.0) -> Pairs:
        generator = torch.Generator().manual_seed(seed)
        return sample_pairs(self.labels, count, flip=flip, generator=generator)

    def few_labels(self, each: int, seed: int, share: float = 1.0) -> np.ndarray:
        """Label ``each`` items of a ``share`` of the classes, but never all of a larger class."""
        truth = np.unique(self.labels, return_inverse=True)[1]
        labels, random = np.full(len(truth), -1), np.random.default_rng(seed)
        for label, size in enumerate(np.bincount(truth)):
            rows = random.permutation(np.flatnonzero(truth == label))
            labels[rows[: min(each, max(size - 1, 1))]] = label
        named = random.permutation(self.n_clusters)[: max(int(share * self.n_clusters), 1)]
        return np.where(np.isin(labels, named), labels, -1)

    def near(self, seed: int) -> Pairs:
        """Pair each item with one of its 50 nearest by cosine."""
        items = np.arange(len(self.labels))
        ranks = np.random.default_rng(seed).integers(NEAREST, size=len(items))
        return self.linked(_distinct(np.column_stack([items, self._nearest[items, ranks]])))

    def at_percent(self, percent: int, seed: int) -> Pairs:
        """Return as many pairs as that share of the items makes, as the PCCC benchmark does.

        Pairs that it has not stored are drawn its way: a sorted surplus, cut short.
        """
        if self.published:
            return self.linked(self.published[percent])
        items = -(-len(self.labels) * percent // 100)
        count = items * (items - 1) // 2
        surplus = np.random.default_rng(seed).integers(len(self.labels), size=(2 * count, 2))
        return self.linked(_distinct(surplus)[:count])

    def linked(self, pairs: np.ndarray) -> Pairs:
        """Sort pairs into must-links and cannot-links, as the labels say."""
        same = self.labels[pairs[:, 0]] == self.labels[pairs[:, 1]]
        return torch.from_numpy(pairs[same]).long(), torch.from_numpy(pairs[~same]).long()

    @cached_property
    def _nearest(self) -> np.ndarray:
        search = NearestNeighbors(n_neighbors=NEAREST, metric="cosine").fit(self.features)
        return search.kneighbors(return_distance=False)


@cache
def load(name: str) -> Problem:
    """Return a set as every method gets it. Small sets go by ``pccc/NAME`` or ``shapes/NAME``."""
    if name in (files := EMBEDDED | MORE | TO_CHECK_ON):
        file, key = files[name]
        with np.load(data_folder() / file) as stored:
            return Problem(normalize(stored[key].astype(np.float32)), stored["labels"])
    if name in UCI:
        features, labels = _read_uci(name)
        varying = features[:, np.ptp(features, axis=0) > 0]
        return Problem(minmax_scale(varying, (-1, 1)).astype(np.float32), labels)
    if name in MFEAT:
        table = np.loadtxt(data_folder() / f"mfeat/{name}.csv", delimiter=",", skiprows=1)
        return Problem(scale(table[:, :-1]).astype(np.float32), table[:, -1].astype(int))
    if name == "Letter":
        with np.load(data_folder() / "pccc/letter.npz") as stored:
            return Problem(scale(stored["features"]).astype(np.float32), stored["labels"])
    stored = (shapes() if name.startswith("shapes/") else small_sets())[name]
    pairs = {int(key[5:]): each for key, each in stored.items() if key.startswith("pairs")}
    return Problem(stored["x"], stored["y"], pairs)


def small_sets() -> dict[str, dict[str, np.ndarray]]:
    """Return the arrays of each small set of the PCCC benchmark."""
    return _sets_in("pccc/small.npz", "pccc")


def shapes() -> dict[str, dict[str, np.ndarray]]:
    """Return the arrays of each set from Gagolewski's suite."""
    return _sets_in("collections/shapes.npz", "shapes")


@cache
def _sets_in(file: str, prefix: str) -> dict[str, dict[str, np.ndarray]]:
    sets: dict[str, dict[str, np.ndarray]] = {}
    with np.load(data_folder() / file) as stored:
        for path, array in stored.items():
            name, key = path.split("/")
            sets.setdefault(f"{prefix}/{name}", {})[key] = array
    return sets


def _distinct(pairs: np.ndarray) -> np.ndarray:
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)


def _read_uci(name: str) -> tuple[np.ndarray, np.ndarray]:
    if bundled := {"Wine": load_wine, "WDBC": load_breast_cancer}.get(name):
        return bundled(return_X_y=True)
    file = {"Ionosphere": "ionosphere.data", "Soybean": "soybean-small.data"}[name]
    table = np.loadtxt(data_folder() / "uci" / file, str, delimiter=",")
    return table[:, :-1].astype(float), np.unique(table[:, -1], return_inverse=True)[1]
