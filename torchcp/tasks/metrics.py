"""How well clusters agree with pairs, or with labels."""

from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.metrics.cluster import contingency_matrix
from torch import Tensor

from torchcp.constraints.labels import is_labelled, share_a_label
from torchcp.retrieval.shared_space import labelled_sample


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
