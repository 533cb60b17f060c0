"""Whether a column that may hold labels has anything to do with the items' features."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

_FEWEST, _MOST = 8, 128  # Labelled items with a classmate: fewer tell nothing, and more no more.
_WIDE = 50  # From this many features on, the clusterer compares directions.
_MARGIN = 0.65  # Twice the deviation of a uniform variable, and a little for shared neighbours.


def are_borne_out(labels: Sequence[Hashable | None], vectors: Tensor) -> bool:
    """Tell whether labelled items lie nearer to a classmate than chance would have it.

    For each, take the probability that classmates drawn at random would have come nearer. For
    labels that mean nothing it is uniform, so its mean over n items is 0.5, give or take 0.3 / √n.

    Example:
        >>> line = torch.arange(60.0)[:, None]
        >>> are_borne_out([x // 20 for x in range(60)], line)
        True
        >>> are_borne_out([x % 7 for x in range(60)], line)
        False
    """
    sizes = Counter(label for label in labels if label is not None)
    rows = [row for row, label in enumerate(labels) if sizes[label] > 1]
    if len(rows) < _FEWEST:
        return True
    from scipy.stats import hypergeom  # Slow to import, and seldom needed.

    rows = rows[:: -(-len(rows) // _MOST)]
    numbers = {label: number for number, label in enumerate(sizes)}
    classes = torch.tensor([numbers.get(label, -1) for label in labels], device=vectors.device)
    points = vectors.float()
    if points.shape[1] >= _WIDE:
        points = torch.nn.functional.normalize(points, dim=1)
    points = points - points.mean(0)
    distances = torch.cdist(points[rows], points)
    distances[range(len(rows)), rows] = torch.inf
    is_classmate = classes[rows, None] == classes
    nearest = distances.where(is_classmate, torch.inf).amin(1, keepdim=True)
    nearer, mates = (distances < nearest).sum(1).cpu(), is_classmate.sum(1).cpu() - 1
    # Ranks are whole numbers, so a draw that comes just as near counts by half.
    missed = [hypergeom.pmf(0, len(points) - 1, mates, nearer + tie) for tie in (0, 1)]
    return bool(1 - np.mean(missed) < 0.5 - _MARGIN / len(rows) ** 0.5)
