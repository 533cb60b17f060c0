"""One source's batch against the targets: what each item should be, and the terms that follow."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcp.linalg.matrix import SparseMatrix
from torchcp.losses.bank import terms
from torchcp.losses.bank.batch import Batch
from torchcp.losses.bank.classes import certainty, one_hot
from torchcp.losses.bank.known import Known
from torchcp.losses.bank.propagator import Propagator

# Pairs are few beside the items that follow the head's own predictions, and have to outweigh them.
_HEAD_WEIGHT, _PAIR_WEIGHT = 0.5, 2.5
# While the graph is still noise, an item's two views teach. Their weight is 0 from this step on.
_VIEW_STEPS = 1200
_FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class Step:
    """``drawn`` holds the bank's rows of all ranks' batches, or nothing outside training."""

    propagator: Propagator
    batch: Batch
    side: int
    temperature: float
    drawn: Tensor | None

    def terms(self) -> dict[str, Tensor]:
        """Return those of the terms that the batch and the targets so far allow."""
        batch, propagator = self.batch, self.propagator
        found: dict[str, Tensor] = {}
        if not len(batch.rows):
            return {}
        chances, centres, weights = self._goal()
        # Drawing embeddings into clusters that may be wrong would leave the graph nothing to mend.
        if centres is not None and not (propagator.clustering and batch.logits is not None):
            found |= self._embedding_term(centres, weights)
        if batch.teacher is not None and (early := 1 - propagator.bank.steps / _VIEW_STEPS) > 0:
            found["views"] = early * terms.view_term(batch)
        if batch.logits is None:
            return found
        logs = batch.logits.log_softmax(dim=2)
        if chances is not None:
            found["head"] = _HEAD_WEIGHT * terms.head_term(self._of_classes(logs), chances, weights)
        if self._known.pairs is not None:
            found["pairs"] = _PAIR_WEIGHT * self._pair_term(logs, self._known.pairs)
        return found

    @property
    def _known(self) -> Known:
        return self.propagator.known[self.side]

    def _of_classes(self, values: Tensor) -> Tensor:
        """Return the head's columns that have targets: with labels, those of labelled classes."""
        known = self._known
        if self.propagator.clustering or values.shape[-1] == len(known.classes):
            return values
        return values[..., known.columns]

    @torch.no_grad()
    def _goal(self) -> tuple[Tensor | None, Tensor | None, Tensor]:
        """Return each item's probabilities of the classes, its centre, and its weight."""
        propagator, rows, like = self.propagator, self.batch.rows, self.batch.directions
        codes = None if propagator.clustering else self._known.codes
        given = None if codes is None else one_hot(codes[rows], len(self._known.classes)).to(like)
        if not (every := propagator.targets):
            return given, None, like.new_zeros(len(rows)) if given is None else given.sum(dim=1)
        places = propagator.places(self.side, rows)
        values, reach = (x.to(like) for x in every[self.side].at(rows, places))
        if (means := every[-1 - self.side].means) is None:
            return None, values, propagator.snapshot.scale * reach
        chances = self._with_teacher(values)
        weights = propagator.snapshot.scale * reach * certainty(chances)
        if given is not None:
            labelled = given.any(dim=1)
            chances, weights = chances.where(~labelled[:, None], given), weights.where(~labelled, 1)
        return chances, chances @ means.to(like), weights

    def _with_teacher(self, chances: Tensor) -> Tensor:
        """Multiply the propagated probabilities by the root of the teacher's over its mean."""
        if (teacher := self.batch.teacher_logits) is None:
            return chances
        bank = self.propagator.bank
        members = self.propagator.targets[self.side].sample[0] + self.side * bank.shape[0]
        usual = bank.mean_prediction(members, teacher.shape[1])
        # The root, since a head that teaches itself grows surer than it is right.
        return ((chances + _FLOOR).log() + self._of_classes(teacher - usual.log()) / 2).softmax(1)

    def _embedding_term(self, centres: Tensor, weights: Tensor) -> dict[str, Tensor]:
        every = self.propagator.targets
        if len((members := every[-1 - self.side].sample)[0]) < 2:
            return {}
        weights, alone = weights * self._correction(), len(every) == 1
        term = terms.embedding_term(self.batch, centres, weights, members, self.temperature, alone)
        return {"embeddings": term}

    def _pair_term(self, logs: Tensor, pairs: SparseMatrix) -> Tensor:
        """A pair's items are seldom in one batch, so the partner has its latest prediction."""
        bank, pairs = self.propagator.bank, pairs.take_rows(self.batch.rows)
        partners = pairs.col + (len(bank.sizes) - 1 - self.side) * bank.shape[0]
        predictions = bank.predictions(partners, logs.shape[2]).to(logs)
        likelihoods = terms.pair_likelihoods(pairs, predictions, self.propagator.snapshot.flip_rate)
        return terms.pair_term(logs, pairs, likelihoods)

    def _correction(self) -> Tensor:
        """Let labelled items count as in the training set, however often a sampler draws them."""
        known, size = self._known, self._known.z.shape[0]
        labelled, usual = known.has_label(self.batch.rows), known.labelled
        offset = self.side * self.propagator.bank.shape[0]
        rows = self.batch.rows if self.drawn is None else self.drawn - offset
        own = (rows >= 0) & (rows < size)
        share = (known.has_label(rows.clamp(0, size - 1)) & own).sum() / own.sum()
        odds_ratio = (usual * (1 - share) + _FLOOR**2) / ((1 - usual) * share + _FLOOR**2)
        return odds_ratio.clamp(max=1).where(labelled, 1)
