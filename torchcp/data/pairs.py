"""Pairs of rows, and what becomes of them when some of the items are left out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Pairs(NamedTuple):
    """Pairs of rows, as :func:`read_pairs` returns them, named as the estimator's ``fit`` does.

    Attributes:
        must_link: ``[pairs, 2]`` positions of items that belong together.
        cannot_link: The same for items that do not.
        must_link_weight: ``[pairs]`` weights in [0, 1].
        cannot_link_weight: The same for the cannot-links.

    Example:
        ```python
        model.fit(values, **read_pairs("pairs.csv", ids)._asdict())
        ```
    """

    must_link: np.ndarray
    cannot_link: np.ndarray
    must_link_weight: np.ndarray
    cannot_link_weight: np.ndarray


def keep_pairs(
    pairs: ArrayLike, places: ArrayLike, other_places: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs whose items both remain, in their new rows, and a mask of those pairs.

    Args:
        pairs: ``[m, 2]`` rows.
        places: Each item's new row, or -1 if it is left out.
        other_places: The same for the second items, if those are of another source.

    Example:
        >>> keep_pairs([(0, 1), (0, 2)], [0, -1, 1])
        (array([[0, 1]]), array([False,  True]))
    """
    first, second = np.asarray(pairs, dtype=np.int64).reshape(-1, 2).T
    other_places = places if other_places is None else other_places
    moved = np.stack([np.asarray(places)[first], np.asarray(other_places)[second]], axis=1)
    kept = moved.min(axis=1) >= 0
    return moved[kept], kept


def keep_links(pairs: Pairs, places: ArrayLike) -> Pairs:
    """Do the same for both kinds of link and their weights. A pair of weight 0 goes too."""
    found = {}
    for kind in ("must_link", "cannot_link"):
        rows, weights = getattr(pairs, kind), getattr(pairs, f"{kind}_weight")
        found[kind], kept = keep_pairs(rows[weights > 0], places)
        found[f"{kind}_weight"] = weights[weights > 0][kept]
    return Pairs(**found)


def unweighted(must_link: ArrayLike = (), cannot_link: ArrayLike = ()) -> Pairs:
    """Return these links, by default none, each at full weight."""
    must, cannot = (np.asarray(x, dtype=np.int64).reshape(-1, 2) for x in (must_link, cannot_link))
    return Pairs(must, cannot, np.ones(len(must)), np.ones(len(cannot)))
