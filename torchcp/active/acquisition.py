"""Which pairs to ask about: those whose answers are expected to put most pairs of items right.

| Question | Between | Worth |
|---|---|---|
| Merge? | Typical members of two nearby clusters | size × size × chance of "same" |
| Split? | Typical members of a piece and of its cluster's rest | size × size × chance of "no" |
| Belongs? | A doubtful item, and a typical member of its likeliest cluster | sizes × doubt |
| Check | An item of a doubtful answer, and a fellow of the other | sizes × doubt |

A chance starts from the graph and follows the answers, so an answer that many items hang on is
asked again of other members until little is at stake.
"""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from torchcp.active.batch import Question
from torchcp.active.summary import Summary
from torchcp.clustering.partition import group_argmax
from torchcp.clustering.search.split_merge import halvings
from torchcp.linalg.matrix import SparseMatrix

# So many members of a group may stand in for it, where the best have been asked about.
_MEMBERS = 6
# A logistic model of two groups' being one: its intercepts for groups now apart and now together,
# and its slopes in the logarithms of their contact and of their size.
_APART, _TOGETHER, _CONTACT, _SIZE = 1.5, 3.4, 0.8, -1.6
# Only an answer this likely to be wrong is worth a question that the others imply.
_DOUBTFUL = 0.1


def streams(summary: Summary) -> list[Iterator[Question]]:
    """Return the questions of each kind, from the worthiest down."""
    splits = [_splits(summary, pieces) for pieces in halvings(summary.points, summary.groups.parts)]
    return [_merges(summary), _belongings(summary), _checks(summary), *splits]


def _merges(summary: Summary) -> Iterator[Question]:
    """Compare each cluster with those around it, where they come closest."""
    owner, labels, count = summary.groups.owner, summary.labels, len(summary.sizes)
    own, others, squared = summary.nearby_parts()
    low, high = owner[own].minimum(owner[others]), owner[own].maximum(owner[others])
    keys, slot = (low * count + high).unique(return_inverse=True)
    nearest = group_argmax(-squared, slot, len(keys))
    own, others, low, high = (each[nearest] for each in (own, others, low, high))

    def between(links: SparseMatrix) -> Tensor:
        links = links.where(labels[links.row] != labels[links.col])
        ends = labels[links.row], labels[links.col]
        table = SparseMatrix.from_entries(*ends, links.values, (count, count))
        return table.at(low, high) + table.at(high, low)

    sizes, volumes = summary.sizes, summary.volumes(labels)
    contact = between(summary.edges) / volumes[low].minimum(volumes[high])
    odds = (
        _APART + _odds_of_one(summary, contact, sizes[low] + sizes[high]) + between(summary.words)
    )
    worths = sizes[low] * sizes[high] * odds.sigmoid()
    for worth, part, other, *clusters in _by_worth(worths, own, others, low, high):
        firsts, seconds = _few(summary.of_parts.of(part)), _few(summary.of_parts.of(other))
        yield Question(worth, firsts, seconds, (*clusters,))


def _splits(summary: Summary, pieces: Tensor) -> Iterator[Question]:
    """Compare each piece with the rest of its cluster."""
    sizes = pieces.bincount().to(summary.sizes)
    home = pieces.new_zeros(len(sizes)).scatter_(0, pieces, summary.labels)

    def with_rest(links: SparseMatrix) -> Tensor:
        first, second = pieces[links.row], pieces[links.col]
        across = links.values * ((first != second) & (home[first] == home[second]))
        return torch.zeros_like(sizes).index_add_(0, first, across).index_add_(0, second, across)

    whole, contact = summary.sizes[home], with_rest(summary.edges) / summary.volumes(pieces)
    odds = _TOGETHER + _odds_of_one(summary, contact, whole) + with_rest(summary.words)
    worths = sizes * (whole - sizes) * (-odds).sigmoid() * (2 * sizes <= whole) * (sizes > 1)

    members, piece_of = summary.members(pieces), pieces.tolist()
    numbers = torch.arange(len(sizes), device=sizes.device)
    for worth, piece, cluster in _by_worth(worths, numbers, home):
        rest = _few(item for item in summary.of_clusters.of(cluster) if piece_of[item] != piece)
        yield Question(worth, _few(members.of(piece)), rest, (cluster,))


def _belongings(summary: Summary) -> Iterator[Question]:
    """Compare each item with its likeliest cluster."""
    solution, odds = summary.solution, summary.solution.odds
    chances, places = solution.chances.topk(min(2, odds.logs.shape[1]))
    clusters, parts = odds.clusters.gather(1, places), odds.parts.gather(1, places)
    doubt = (1 - chances[:, 0]).clamp(min=1e-6) * (solution.pinned < 0)
    copies = summary.search.geometry.point.bincount()  # One answer places them all.
    worths = copies * doubt * summary.sizes[clusters].sum(dim=1) * summary.clear
    items = torch.arange(len(worths), device=worths.device)
    for worth, item, part in _by_worth(worths, items, parts[:, 0]):
        yield Question(worth, [item], _few(summary.of_parts.of(part)))


def _checks(summary: Summary) -> Iterator[Question]:
    """Compare one item of a doubtful answer with a fellow of the other."""
    search, pairs = summary.search, summary.search.pairs
    doubt = summary.solution.doubt(search.allowed).values
    doubt *= doubt > _DOUBTFUL
    ends = torch.stack([pairs.row, pairs.col])
    weaker, firmer = ends.where(summary.standing[ends[0]] < summary.standing[ends[1]], ends.flip(0))
    worths = doubt * summary.sizes[summary.labels[ends]].sum(dim=0)
    for worth, item, part in _by_worth(worths, weaker, summary.groups.parts[firmer]):
        yield Question(worth, [item], _few(summary.of_parts.of(part)), is_check=True)


def _odds_of_one(summary: Summary, contact: Tensor, size: Tensor) -> Tensor:
    """``contact`` is the share of the lesser group's edges that lead to the other."""
    usual = summary.sizes[summary.labels].median()
    return _CONTACT * (contact.nan_to_num(0) + 0.003).log() + _SIZE * (size / usual).log()


def _few(members: Iterator[int]) -> list[int]:
    return [*islice(members, _MEMBERS)]


def _by_worth(worths: Tensor, *columns: Tensor) -> Iterator[tuple]:
    """Yield the rows of positive worth, from the largest down. Few are ever read."""
    values, order = worths.sort(descending=True, stable=True)
    for chunk in order[values > 0].split(256):
        yield from zip(*(column[chunk].tolist() for column in (worths, *columns)), strict=True)
