"""A task's pairs and labels, split into those that train and those that judge the clusters."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchcp.constraints import Constraints, sample_pairs
from torchcp.constraints.labels import UNLABELLED, encode_labels, is_labelled
from torchcp.data.base import BaseDataModule
from torchcp.data.split import hold_out
from torchcp.losses.bank.clusters import fit_arguments
from torchcp.losses.bank.known import read_constraints
from torchcp.retrieval.shared_space import labelled_sample
from torchcp.runtime.randomness import make_generator
from torchcp.tasks.metrics import pair_ari

# Multi-labels name no one cluster, so this many random pairs an item stand in for them.
_PAIRS_PER_ITEM = 8
_KINDS = ("must_link", "cannot_link")


@dataclass(frozen=True, eq=False)
class Supervision:
    """Pairs, labels or both, with a share held out: of the pairs if there are any.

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
    def of(cls, data: BaseDataModule, share: float, given: Constraints | None = None) -> Self:
        """Take the ``given`` constraints, or else the DataModule's pairs, or else its labels."""
        labels = data.splits["train"].labels
        if given is not None:
            whole = _arguments(given, len(labels), data.seed)
        elif len(data.must_link) or len(data.cannot_link):
            names = (kind + end for kind in _KINDS for end in ("", "_weight"))
            whole = {name: getattr(data, name) for name in names}
        else:
            whole = _from_labels(labels, data.seed)
        split = cls._of_pairs if "must_link" in whole else cls._of_labels
        return split(whole, share, data.seed)

    @classmethod
    def _of_pairs(cls, whole: dict[str, Tensor], share: float, seed: int) -> Self:
        every = torch.cat([whole[kind] for kind in _KINDS])
        must = torch.arange(len(every)) < len(whole["must_link"])
        held = hold_out(must.long(), torch.ones_like(must), share, seed)
        kept = dict(zip(_KINDS, (~held[must], ~held[~must]), strict=True))
        shown = {
            kind + end: whole[kind + end][kept[kind]] for kind in kept for end in ("", "_weight")
        }
        return cls(whole, whole | shown, every[held], must[held])

    @classmethod
    def _of_labels(cls, whole: dict[str, Tensor], share: float, seed: int) -> Self:
        labels = whole["partial_labels"]
        held = hold_out(labels, is_labelled(labels), share, seed)
        hidden = labels.masked_fill(~held, UNLABELLED)
        pairs = torch.cartesian_prod(labelled_sample(hidden), labelled_sample(labels))
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        shown = {"partial_labels": labels.masked_fill(held, UNLABELLED)}
        return cls(whole, shown, pairs, labels[pairs[:, 0]] == labels[pairs[:, 1]])

    @property
    def is_empty(self) -> bool:
        """Whether there is neither a pair nor a label."""
        return not any((each != UNLABELLED).any() for each in self.whole.values())

    @property
    def can_judge(self) -> bool:
        """Whether any pair is held out."""
        return len(self.held) > 0

    def constraints(self, size: int) -> Constraints:
        """Return what is shown."""
        pairs: dict[str, Any] = dict(self.shown)
        labels = pairs.pop("partial_labels", None)
        linked = Constraints.from_pairs(**pairs, size=size)
        if labels is None:
            return linked
        return (
            Constraints.from_labels(labels) + linked if pairs else Constraints.from_labels(labels)
        )

    def score(self, clusters: Tensor) -> float:
        """Return :func:`pair_ari` of the training items' clusters on the held-out pairs."""
        first, second = clusters.cpu()[self.held].T
        return pair_ari(first == second, self.together)


def _arguments(given: Constraints, size: int, seed: int) -> dict[str, Tensor]:
    if not isinstance(given, Constraints) or not given.one_source or given.shape[0] != size:
        raise ValueError(
            f"constraints must be Constraints over the {size} training items, not {given!r}."
        )
    known = read_constraints(given.to("cpu"))[0]
    if known.codes is None and given._labels:
        return _from_labels(encode_labels(*given._labels)[0][0].cpu(), seed)
    return {name: each.detach() for name, each in fit_arguments(known).items()}


def _from_labels(labels: Tensor, seed: int) -> dict[str, Tensor]:
    if labels.ndim == 1:
        return {"partial_labels": labels}
    known = int(is_labelled(labels).sum())
    count = min(_PAIRS_PER_ITEM * known, math.comb(known, 2))
    pairs = dict(
        zip(_KINDS, sample_pairs(labels, count, generator=make_generator(seed)), strict=True)
    )
    return pairs | {f"{kind}_weight": torch.ones(len(each)) for kind, each in pairs.items()}
