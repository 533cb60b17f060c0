"""What guides a clustering task, and the part of it that is held out to judge the clusters."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.metrics.cluster import contingency_matrix
from torch import Tensor

from torchcp.constraints import sample_pairs
from torchcp.constraints.labels import UNLABELLED, is_labelled, share_a_label
from torchcp.data.base import BaseDataModule
from torchcp.data.split import hold_out
from torchcp.retrieval.shared_space import labelled_sample
from torchcp.runtime.randomness import make_generator

# Multi-labels name no one cluster, so this many random pairs an item stand in for them.
_PAIRS_PER_ITEM = 8


@dataclass(frozen=True, eq=False)
class Guidance:
    """A DataModule's pairs, or else its training labels.

    Attributes:
        whole: The keyword arguments of the estimator's ``fit``.
        shown: The same without what is held out.
        held: The ``[m, 2]`` held-out pairs, or those that the held-out labels imply.
        together: Which of those are must-links.
    """

    whole: dict[str, Tensor]
    shown: dict[str, Tensor]
    held: Tensor
    together: Tensor

    @classmethod
    def of(cls, data: BaseDataModule, share: float) -> Self:
        labels = data.splits["train"].labels
        if len(data.must_link) or len(data.cannot_link):
            weights = data.must_link_weight, data.cannot_link_weight
            return cls._of_pairs((data.must_link, data.cannot_link), weights, share, data.seed)
        if labels.ndim == 1:
            return cls._of_labels(labels, share, data.seed)
        known = int(is_labelled(labels).sum())
        count = min(_PAIRS_PER_ITEM * known, math.comb(known, 2))
        pairs = sample_pairs(labels, count, generator=make_generator(data.seed))
        return cls._of_pairs(pairs, [torch.ones(len(each)) for each in pairs], share, data.seed)

    @classmethod
    def _of_pairs(cls, pairs: Any, weights: Any, share: float, seed: int) -> Self:
        every, weight = torch.cat(pairs), torch.cat(weights)
        must = torch.arange(len(every)) < len(pairs[0])
        held = hold_out(must.long(), torch.ones_like(must), share, seed)

        def arguments(kept: Tensor) -> dict[str, Tensor]:
            kinds = {"must_link": kept & must, "cannot_link": kept & ~must}
            given = {name: every[rows] for name, rows in kinds.items()}
            return given | {f"{name}_weight": weight[rows] for name, rows in kinds.items()}

        return cls(arguments(torch.ones_like(must)), arguments(~held), every[held], must[held])

    @classmethod
    def _of_labels(cls, labels: Tensor, share: float, seed: int) -> Self:
        held = hold_out(labels, is_labelled(labels), share, seed)
        hidden = labels.masked_fill(~held, UNLABELLED)
        pairs = torch.cartesian_prod(labelled_sample(hidden), labelled_sample(labels))
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        shown = {"partial_labels": labels.masked_fill(held, UNLABELLED)}
        together = labels[pairs[:, 0]] == labels[pairs[:, 1]]
        return cls({"partial_labels": labels}, shown, pairs, together)

    @property
    def is_empty(self) -> bool:
        """Whether there is neither a pair nor a label."""
        return not any((each != UNLABELLED).any() for each in self.whole.values())

    @property
    def can_judge(self) -> bool:
        """Whether any pair is held out."""
        return len(self.held) > 0

    def score(self, clusters: Tensor) -> float:
        """Return :func:`pair_ari` of the training items' clusters on the held-out pairs."""
        first, second = clusters.cpu()[self.held].T
        return pair_ari(first == second, self.together)


def pair_ari(found: Tensor, together: Tensor) -> float:
    """Return Cohen's κ between two verdicts on some pairs. On all pairs, that is the ARI.

    Where the pairs are all of one kind κ would be 0 for any clusters, so it is the share agreed.
    """
    agreed, p, q = (each.double().mean().item() for each in (found == together, found, together))
    by_chance = p * q + (1 - p) * (1 - q)
    return (agreed - by_chance) / (1 - by_chance) if 0 < q < 1 else agreed


def cluster_metrics(clusters: Tensor, labels: Tensor) -> dict[str, float]:
    """Score the clusters of a split's labelled items; ``accuracy`` is under the best matching."""
    if not (known := is_labelled(labels)).any():
        return {}
    if labels.ndim == 1:
        both = labels[known].cpu(), clusters[known].cpu()
        counts = contingency_matrix(*both)
        return {
            "ari": adjusted_rand_score(*both),
            "nmi": normalized_mutual_info_score(*both),
            "accuracy": counts[linear_sum_assignment(-counts)].sum() / counts.sum(),
        }
    rows = labelled_sample(labels)
    others = rows[:, None] != rows
    together = share_a_label(labels[rows], labels[rows])
    return {"ari": pair_ari((clusters[rows, None] == clusters[rows])[others], together[others])}
