"""The retrieval task's last step where sources share a space: adding their own cosine."""

from itertools import combinations

import torch
from torch import Tensor, nn

from torchcp.constraints.labels import is_labelled
from torchcp.data.split import hold_out
from torchcp.linalg.matrix import SparseMatrix
from torchcp.linalg.tensors import as_float, full_precision
from torchcp.losses.soft_targets import soft_target_loss
from torchcp.retrieval.shared_space import (
    CLASS_WEIGHT,
    FEWEST_QUERIES,
    SharedSpace,
    Trial,
    check_option,
    directions,
    share_a_space,
)

_HELD_OUT, _MOST_HELD_OUT = 0.2, 1000
# A network's probabilities are not calibrated as the retriever's are, so they get less trust.
_CLASS_WEIGHT = CLASS_WEIGHT / 2
# In standard deviations of the cosines: about the temperatures of CLIP and of MiniLM.
_TEMPERATURE = 0.4


class Blend(nn.Module):
    """A :class:`SharedSpace`, or none, as part of a model's state.

    Attributes:
        state: Whether there is one, its spread and its weight.
    """

    state: Tensor

    def __init__(self, shared_space: bool | None) -> None:
        super().__init__()
        self.shared_space = check_option(shared_space)
        self.register_buffer("state", torch.zeros(3))

    @property
    def space(self) -> SharedSpace | None:
        shared, spread, weight = self.state.tolist()
        return SharedSpace(spread, weight) if shared else None

    def use(self, space: SharedSpace) -> None:
        self.state.copy_(torch.tensor([1, space.spread, space.weight]))

    def start(self, features: dict[str, Tensor], labels: Tensor) -> None:
        """Begin with the plain cosines, if these sources of paired rows share a space."""
        rows = torch.arange(len(labels), device=labels.device)
        pairing = SparseMatrix(rows, rows, torch.ones_like(rows).float(), (len(rows), len(rows)))
        links = dict.fromkeys(combinations(features, 2), pairing)
        if share_a_space(features, links, dict.fromkeys(features, labels), self.shared_space):
            self.use(SharedSpace.of(features.values()))

    def tune(self, trials: list[Trial], *, labelled: bool) -> SharedSpace:
        """Choose the weight anew, and return the result."""
        space = SharedSpace(self.state[1].item(), _CLASS_WEIGHT if labelled else 0.0).tuned(trials)
        self.use(space)
        return space

    def forward(self, fitted: Tensor, features: Tensor) -> Tensor:
        space = self.space
        return space.embedding(fitted, [features]) if space else fitted

    @full_precision
    def partner_loss(self, features: list[Tensor], shown: Tensor, groups: Tensor) -> Tensor:
        """Return the contrastive loss that keeps encoders in one space while they learn."""
        losses, partners = [], ((groups[:, None] == groups) & shown[:, None]).float()
        for a, b in combinations((directions(as_float(x)) for x in features), 2):
            logits = a @ b.T / (_TEMPERATURE * self.state[1].clamp(min=0.01))
            losses += [soft_target_loss(x, partners, kind="softmax") for x in (logits, logits.T)]
        return torch.stack(losses).sum()


def choose_held_out(labels: Tensor, seed: int, groups: Tensor | None = None) -> Tensor:
    """Mark the items that judge a blend: labelled ones if there are any; none if too few."""
    known = is_labelled(labels)
    eligible = known if known.any() else ~known
    count = min(_HELD_OUT * int(eligible.sum()), _MOST_HELD_OUT)
    share = count / int(eligible.sum()) if count >= FEWEST_QUERIES else 0
    return hold_out(labels.cpu(), eligible.cpu(), share, seed, groups).to(labels.device)
