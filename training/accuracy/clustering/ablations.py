"""What each part of the estimator adds: the ARI with that part taken out.

python -m training.accuracy.clustering.ablations [--seeds 3]
"""

import argparse
from typing import Any
from unittest.mock import patch

import numpy as np

from torchcp.clustering.init import starts
from torchcp.clustering.init.winding import Winding
from torchcp.clustering.search import local_search as search
from torchcp.clustering.search.belief_propagation import propagate_beliefs
from training.accuracy.clustering.methods import METHODS, Method, estimator
from training.accuracy.clustering.problems import COLLECTIONS, SCENE, small_sets
from training.accuracy.clustering.results import SEEDS, mean
from training.common.tables import print_table


def replacing(owner: Any, name: str, stand_in: Any, method: Method = METHODS["torchcp"]) -> Method:
    """Return the method with one of the estimator's functions replaced while it runs."""
    return patch.object(owner, name, stand_in)(lambda *arguments: method(*arguments))


def _dendrogram_alone() -> Method:
    method = replacing(Winding, "against", lambda _, best, __: best)
    for start in ("_or_spectral", "_or_restarted"):
        method = replacing(starts, start, lambda _, best, *__: best, method)
    return method


WITHOUT: dict[str, Method] = {
    "E²CP's adjusted graph (`gain=0`)": estimator(gain=0),
    "the learnt metric": replacing(search, "within_metric", lambda *_: None),
    "moves of groups": replacing(search.LocalSearch, "regrouped", lambda *_: None),
    "belief propagation": replacing(
        search, "propagate_beliefs", lambda *given: propagate_beliefs(*given[:3], rounds=0)
    ),
    "the spectral and cooled starts": _dendrogram_alone(),
    "trust (`trust=False`)": estimator(trust=False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=SEEDS)
    seeds = parser.parse_args().seeds
    columns = {
        "Five sets, near pairs": (COLLECTIONS, "near"),
        "Five sets, a fifth wrong": (COLLECTIONS, "wrong"),
        "Scene (both), random pairs": (SCENE, "random"),
        "Small sets, 10%": (small_sets(), "10%"),
    }
    methods = {
        "torchcp": None,
        **{f"torchcp without {part}": method for part, method in WITHOUT.items()},
        "torchcp, as printed": None,
    }

    def row(name: str) -> list[float]:
        return [
            np.mean([mean(name, data, pairs, method=methods[name], seeds=seeds) for data in sets])
            for sets, pairs in columns.values()
        ]

    print_table(["", *columns], ([name, *row(name)] for name in methods))


if __name__ == "__main__":
    main()
