"""Clustering and retrieval on scikit-learn's digits, with nothing to download."""

from typing import Any

from sklearn.metrics import adjusted_rand_score

from torchcp.clustering.estimator import ConstrainedSpectralClustering
from torchcp.constraints import sample_pairs
from torchcp.retrieval.average_precision import mean_average_precision
from torchcp.retrieval.retriever import CrossModalRetriever
from torchcp.runtime.randomness import make_generator

PAIRS = 1500


def cluster_digits(pixels: Any, labels: Any) -> dict[str, float]:
    """Return the ARI without pairs and with random ones."""
    must, cannot = sample_pairs(labels, PAIRS, generator=make_generator(0))
    model = ConstrainedSpectralClustering(n_clusters=10, random_state=0)
    plain = model.fit_predict(pixels)
    guided = model.fit_predict(pixels, must_link=must, cannot_link=cannot)
    return {
        "without_pairs": adjusted_rand_score(labels, plain),
        "with_pairs": adjusted_rand_score(labels, guided),
    }


def retrieve_digits(pixels: Any, labels: Any) -> dict[str, float]:
    """Return the MAP of finding unseen digits by their other half."""
    seen, unseen, truth = pixels[::2], pixels[1::2], labels[1::2]
    retriever = CrossModalRetriever().fit(
        {"top": seen[:, :32], "bottom": seen[:, 32:]}, labels[::2]
    )
    similarity = retriever.similarity({"top": unseen[:, :32]}, {"bottom": unseen[:, 32:]})
    return {
        "top_to_bottom": mean_average_precision(similarity, truth, truth).item(),
        "bottom_to_top": mean_average_precision(similarity.T, truth, truth).item(),
    }
