"""Generated groups, as wide as embeddings."""

import numpy as np


def groups(sizes, *, seed=0, width=192, noise=0.8, centres=None):
    """Return Gaussian groups and their labels, in order."""
    random = np.random.default_rng(seed)
    centres = random.normal(size=(len(sizes), width)) if centres is None else centres
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return centres[labels] + noise * random.normal(size=(len(labels), centres.shape[1])), labels


def across(labels, first, second, count, seed=0):
    """Return pairs of one item of group ``first`` and one of ``second``, none used twice."""
    random = np.random.default_rng(seed)
    ends = [random.permutation(np.flatnonzero(labels == each))[:count] for each in (first, second)]
    return np.stack(ends, axis=1)


def linked(pairs, labels, flip=0.0, seed=0):
    """Return the arguments of ``fit`` for pairs that ``labels`` answer, some wrongly."""
    pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0)
    wrong = np.random.default_rng(seed).random(len(pairs)) < flip
    same = (labels[pairs[:, 0]] == labels[pairs[:, 1]]) ^ wrong
    return {"must_link": pairs[same], "cannot_link": pairs[~same]}


def random_pairs(y, count, seed=0, flip=0.0):
    return linked(np.random.default_rng(seed).integers(len(y), size=(count, 2)), y, flip, seed + 9)


def few_labels(y, each, seed=0):
    order = np.random.default_rng(seed).permutation(len(y))
    rows = np.concatenate([order[y[order] == label][:each] for label in np.unique(y)])
    return np.where(np.isin(np.arange(len(y)), rows), y, -1)
