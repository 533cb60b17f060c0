"""From the graph's and the regression's estimates to evidence, and from evidence to embeddings.

Evidence is 0 where nothing is known, and that of several sources adds up.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, normalize

Kind = Literal["classes", "multilabel", "pairs"]

# Before any held-out item is seen: the weights of the graph, the regression and the class prior,
# and how far each may be from the truth.
_EXPECTED = (1.3, 3.0, 0.0)
_DOUBT = (2.0, 8.0, 0.5)
# With few labels, leaving one out tilts the estimates against its class. Never invert them.
_LEAST = (0.1, 1.0, -1.0)
# A step that overshoots is divided by this.
_DAMPING = 3


@dataclass(frozen=True, eq=False)
class Readout:
    """Embeddings are class probabilities, whose inner product is the chance of a shared class.

    For pairs they are unit vectors.

    Attributes:
        prior: The code of an item of which nothing is known.
    """

    kind: Kind
    prior: Tensor

    def terms(self, spread: Tensor | None, regressed: Tensor | None) -> Tensor:
        """Return the ``[items, width, 3]`` terms that a source's three weights combine."""
        given = spread if spread is not None else regressed
        assert given is not None
        spread, regressed = (
            self.prior.expand_as(given) if x is None else x for x in (spread, regressed)
        )
        if self.kind == "pairs":
            parts = normalize(spread), normalize(regressed), torch.zeros_like(given)
        else:
            # A class that no neighbour has is unlikely, not impossible.
            hedged = spread.clamp(0, 1).lerp(self.prior, 0.1)
            base = self._link(self.prior).expand_as(given)
            parts = self._link(hedged) - base, regressed - self.prior, base
        return torch.stack(parts, dim=2)

    def evidence(self, terms: Tensor, weights: Tensor) -> Tensor:
        combined = terms @ weights
        return normalize(combined) if self.kind == "pairs" else combined

    def evidence_of(self, probabilities: Tensor) -> Tensor:
        """Return the evidence that would give these class probabilities, or nearly."""
        return self._link(probabilities.lerp(self.prior, 1e-3)) - self._link(self.prior)

    def embedding(self, evidence: Tensor) -> Tensor:
        if self.kind == "pairs":
            return normalize(evidence, eps=1)
        logits = evidence + self._link(self.prior)
        return logits.softmax(dim=1) if self.kind == "classes" else logits.sigmoid()

    def calibrate(self, terms: Tensor, targets: Tensor, steps: int = 20) -> tuple[Tensor, Tensor]:
        """Return the weights that best predict held-out ``targets``, and their loss in nats.

        The loss is convex in three numbers, so a few damped Newton steps find its minimum. Their
        number is fixed, since to stop early the host would have to wait for each.
        """
        expected, doubt, least = self._constants
        precision, offset = doubt**-2, self._link(self.prior)
        terms = terms.permute(2, 0, 1).contiguous()
        flat, observed = terms.flatten(1), terms.flatten(1) @ targets.flatten()

        def newton(weights: Tensor) -> tuple[Tensor, Tensor]:
            logits = (weights @ flat).view_as(targets).add_(offset)
            loss, mean, curvature = self._likelihood(logits, targets, terms)
            pull = precision * (weights - expected)
            slope = mean - observed + pull
            free = (weights > least) | (slope < 0)
            system = curvature * free.outer(free) + precision.diag()
            step = torch.linalg.solve_ex(system, slope * free)[0]
            return loss + pull @ (weights - expected) / 2, step

        weights, (lowest, step) = expected, newton(expected)
        for _ in range(steps):
            trial = (weights - step).maximum(least)
            loss, following = newton(trial)
            better = loss < lowest
            weights, lowest = trial.where(better, weights), loss.where(better, lowest)
            step = following.where(better, step / _DAMPING)
        return weights, lowest

    @cached_property
    def _constants(self) -> Tensor:
        return self.prior.new_tensor([_EXPECTED, _DOUBT, _LEAST])  # A copy to a GPU waits too.

    def _likelihood(self, logits: Tensor, targets: Tensor, terms: Tensor) -> tuple[Tensor, ...]:
        """Return the cross-entropy, and the sums of the terms' predicted means and covariances."""
        if self.kind == "classes":
            logs = logits.log_softmax(dim=1)
            loss, weighted = -(logs * targets).sum(), terms * logs.exp()
            means = weighted.sum(dim=2)
        else:
            loss = binary_cross_entropy_with_logits(logits, targets, reduction="sum")
            weighted = terms * logits.sigmoid()
            means = weighted.flatten(1)
        return loss, means.sum(dim=1), weighted.flatten(1) @ terms.flatten(1).T - means @ means.T

    def _link(self, probabilities: Tensor) -> Tensor:
        return probabilities.log() if self.kind == "classes" else probabilities.logit(1e-7)
