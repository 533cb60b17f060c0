"""One source's batch against the targets: what each item should be, and the terms that follow."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchcp.linalg.matrix import SparseMatrix
from torchcp.losses.bank import terms
from torchcp.losses.bank.batch import Batch
from torchcp.losses.bank.classes import certainty, one_hot, KN
from torchcp.losses.bank.known import Known
from torchcp.losses.bank.propagator import Propagator

# Even where no pair has shown to be wrong, one that the head cannot fit costs only so much.
_LEAST_FLIP_RATE = 0.01
_FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class Step:
    propagator: Propagator
    batch: Batch
    side: int
    temperature: float

    def terms(self) -> dict[str, Tensor]:
        """Return those of the terms that the batch and the targets so far allow."""
        batch, every, found = self.batch, self.propagator.targets, {}
        if not len(batch.rows):
            return {}
        chances, centres, weights = self._goal()
        if centres is not None and len(every[-1 - self.side].sample[0]) > 1:
            found["embeddings"] = KN.get("emb", 1) * terms.embedding_term(
                batch,
                centres,
                weights * self._correction(),
                every[-1 - self.side].sample,
                temperature=self.temperature,
                one_source=len(every) == 1,
            )
        if batch.teacher is not None:
            u = (1 - weights).clamp(min=0)
            if KN.get("con", 1200): u = 0 * u + max(1 - self.propagator.bank.steps / KN.get("con", 1200), 0)
            found["views"] = terms.view_term(batch, u * KN.get("cw", 1))
        if batch.logits is not None and chances is not None:
            logs = batch.logits.log_softmax(dim=2)[:, :, self._columns]
            found["head"] = KN.get("head", 1) * terms.head_term(logs, chances, weights)
            if self._pairs is not None:
                found["pairs"] = KN.get("pw", 1) * terms.pair_term(logs, *self._pairs)
        return found

    @property
    def _known(self) -> Known:
        return self.propagator.known[self.side]

    @cached_property
    def _columns(self) -> Tensor:
        if self.propagator.clustering:
            return torch.arange(self.propagator.bank.n_columns, device=self.batch.rows.device)
        return self._known.columns

    @torch.no_grad()
    def _goal(self) -> tuple[Tensor | None, Tensor | None, Tensor]:
        """Return each item's probabilities of the classes, its centre, and its weight."""
        propagator, rows, like = self.propagator, self.batch.rows, self.batch.directions
        codes = None if propagator.clustering else self._known.codes
        given = None if codes is None else one_hot(codes[rows], len(self._columns)).to(like)
        if not (every := propagator.targets):
            return given, None, like.new_zeros(len(rows)) if given is None else given.sum(dim=1)
        places = propagator.places(self.side, rows)
        values, reach = (x.to(like) for x in every[self.side].at(rows, places))
        if (means := every[-1 - self.side].means) is None:
            return None, values, propagator.snapshot.scale * reach
        chances = self._with_evidence(values)
        weights = propagator.snapshot.scale * reach * certainty(chances)
        if given is not None:
            labelled = given.any(dim=1)
            chances, weights = chances.where(~labelled[:, None], given), weights.where(~labelled, 1)
        return chances, chances @ means.to(like), weights

    def _with_evidence(self, chances: Tensor) -> Tensor:
        """Multiply the propagated probabilities by the teacher's, and by what the pairs say."""
        logs, bank = (chances + KN.get("floor", _FLOOR)).log(), self.propagator.bank
        if (teacher := self.batch.teacher_logits) is not None:
            members = self.propagator.targets[self.side].sample[0] + self.side * bank.shape[0]
            usual = bank.mean_prediction(members, teacher.shape[1])
            logs = logs + (teacher - usual.log())[:, self._columns]
        if self._pairs is not None and KN.get("msg", 1):
            logs = logs.index_add(0, self._pairs[0].row, self._pairs[1].log().to(logs))
        return logs.softmax(dim=1)

    @cached_property
    def _pairs(self) -> tuple[SparseMatrix, Tensor] | None:
        """The batch's pairs, and their likelihoods under their partners' latest predictions."""
        bank, pairs = self.propagator.bank, self._known.pairs
        if pairs is None or not bank.n_columns:
            return None
        pairs = pairs.take_rows(self.batch.rows)
        partners = pairs.col + (len(bank.sizes) - 1 - self.side) * bank.shape[0]
        predictions = bank.predictions(partners, bank.n_columns)[:, self._columns]
        flip_rate = min(max(self.propagator.snapshot.flip_rate, _LEAST_FLIP_RATE), 0.5)
        return pairs, terms.pair_likelihoods(pairs, predictions, flip_rate)

    def _correction(self) -> Tensor:
        """Let labelled items count as in the training set, however often a sampler draws them."""
        labelled = self._known.has_label(self.batch.rows)
        ratio = self._known.labelled / labelled.float().mean().clamp(min=_FLOOR)
        return ratio.clamp(max=1).where(labelled, 1)
