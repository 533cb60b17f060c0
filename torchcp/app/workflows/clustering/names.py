"""A name for every cluster: the user's label, or else the words that set its texts apart."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array

from torchcp.app.workflows.clustering.words import Words
from torchcp.data.decoding import folded
from torchcp.io.table.naming import FreeNames

_WORDS_IN_A_NAME = 3
_STEM = 7  # Letters: enough to join "currency" and "currencies", and not "transfer" and "transit".


def name_clusters(
    clusters: np.ndarray, given: Mapping[int, str], texts: Sequence[str] | Words = ()
) -> dict[int, str]:
    """Return a name for each cluster's number. No two are alike, so they can serve as labels.

    Args:
        clusters: Each item's cluster.
        given: The labels of the clusters that have one.
        texts: Each item's text, if the items are texts.

    Example:
        >>> texts = ["Card lost", "I lost it", "A refund?", "Refund, please", "Hello"]
        >>> name_clusters(np.array([0, 0, 1, 1, 3]), {1: "Money back"}, texts)
        {0: 'lost', 1: 'Money back', 3: 'cluster 3'}
    """
    numbers, sizes = np.unique(clusters, return_counts=True)
    words = telling_words(clusters, texts) if texts else {}
    names, free = {}, FreeNames(key=folded)
    by_size = numbers[np.argsort(-sizes, kind="stable")].tolist()
    for number in sorted(by_size, key=lambda number: number not in given):
        name = given.get(number) or ", ".join(words.get(number, ())) or f"cluster {number}"
        names[number] = free(name)
    return dict(sorted(names.items()))


def telling_words(clusters: np.ndarray, texts: Sequence[str] | Words) -> dict[int, list[str]]:
    """Return each cluster's words with the highest p log(p / q), best first.

    p is the share of the cluster's texts that hold the word, and q the share of all texts.
    """
    held = texts if isinstance(texts, Words) else Words(texts)
    columns, spelling = held.columns, held.spelling
    numbers, place, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    rows = np.repeat(place, held.per_text)
    shape = len(numbers), len(spelling)
    counts = csr_array((np.ones(len(columns)), (rows, columns)), shape=shape)
    overall, found = counts.sum(axis=0) / len(texts), {}
    for at, number in enumerate(numbers.tolist()):
        own = slice(*counts.indptr[at : at + 2])
        words, share = counts.indices[own], counts.data[own] / sizes[at]
        score = share * np.log(share / overall[words])
        # A word of a single text is an accident, unless the cluster's texts share none.
        telling, shared = score >= 0, counts.data[own] > 1
        telling &= shared | ~(telling & shared).any()
        ranked = words[telling][np.lexsort((-share[telling], -score[telling]))]
        found[number] = _distinct(spelling[word] for word in ranked)
    return found


def _distinct(ranked: Iterator[str]) -> list[str]:
    """Take the first few words, without one that looks like a form of an earlier one."""
    chosen: list[str] = []
    for word in ranked:
        if not any(word.startswith(other[:_STEM]) or other.startswith(word) for other in chosen):
            chosen.append(word)
        if len(chosen) == _WORDS_IN_A_NAME:
            break
    return chosen
