"""A loss that spreads pairs or labels over the whole training set, one batch at a time."""

import math
import warnings
from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torchcp.constraints import Constraints
from torchcp.linalg.tensors import full_precision
from torchcp.losses.bank import storage
from torchcp.losses.bank.batch import Batch, read_batches
from torchcp.losses.bank.graphs import read_features
from torchcp.losses.bank.known import read_constraints
from torchcp.losses.bank.members import any_order
from torchcp.losses.bank.memory import VERSION, Bank, Snapshot
from torchcp.losses.bank.propagator import Propagator
from torchcp.losses.bank.readout import metrics, pseudo_labels
from torchcp.losses.bank.step import Step
from torchcp.runtime.devices import refuse_mps
from torchcp.runtime.errors import check_count
from torchcp.runtime.storage import check_version


class PropagationLoss(nn.Module):
    """Train an encoder, and your own head, toward labels or pairs that were spread over the data.

    A bank keeps a running mean b of each training item's direction. Now and then the constraints
    spread over its k-NN graph: labels as PY, balanced to the classes' estimated sizes, and pairs as
    F = PZP. With pairs and ``logits``, the estimator's clusters take the place of labels. Item i
    then has a distribution tᵢ over the bank, with classes one qᵢ over those, and a weight wᵢ. The
    loss is the batch's mean of

        wᵢ H(tᵢ, softmaxⱼ cos(zᵢ, bⱼ) / τ)      unless a clustering head learns
        + 0.5 wᵢ H(qᵢ, softmax(logitsᵢ))        with ``logits``
        − 2.5 log P(i's pairs | logitsᵢ)        with ``logits`` and pairs
        + u InfoNCE(zᵢ, teacherᵢ)               with ``teacher``; u falls from 1 to 0 by step 1,200

    where H is the cross-entropy; the manual's page on training defines each part. The bank follows
    the module's device and is in its ``state_dict``. It changes only in training mode with
    gradients on, and then every DDP rank must make the call.

    Args:
        constraints: Labels, pairs or their sum over the whole training set, with no balancing.
        features: Fixed ``[items, any width]`` features, or a pair of them for two sources. Their
            graph gives the first targets, and then joins the bank's.
        width: That of the embeddings. With it the state has its final shapes from the start, as
            weight averaging and ``torch.distributed.checkpoint`` need.
        alpha: How far constraints spread, in (0, 1). Unless given, 0.8 for pairs, and for labels
            the share of unlabelled items, between 0.8 and 0.99.
        n_neighbors: k of the graph. Unless given, 7 with labels and 10 for pairs.
        temperature: τ.
        refresh_every: The most steps between two propagations.
        graph_size: The most items of a source in the graph, which bounds the cost of a step.
            Raise it beyond a few hundred classes, to about 20 items a class.
        paired: Whether row i of both sources is one thing, as a photograph and its caption are.
            The two then share their graphs. Unless given, they are if their labels are the same.

    Example:
        >>> labels = torch.tensor([0, 0, 1, 1] + [-1] * 96)
        >>> loss = PropagationLoss(Constraints.from_labels(labels))
        >>> x, encoder, head = torch.randn(100, 8), nn.Linear(8, 4), nn.Linear(4, 2)
        >>> for index in torch.randperm(100).split(32):
        ...     z = encoder(x[index])
        ...     loss(z, index, logits=head(z)).backward()
        >>> loss.pseudo_labels().shape
        torch.Size([100, 2])
    """

    def __init__(
        self,
        constraints: Constraints,
        *,
        features: Any = None,
        width: int | None = None,
        alpha: float | None = None,
        n_neighbors: int | None = None,
        temperature: float = 0.1,
        refresh_every: int = 50,
        graph_size: int = 4096,
        paired: bool | None = None,
    ) -> None:
        super().__init__()
        _check_constraints(constraints, paired)
        if alpha is not None and not 0 < alpha < 1:
            raise ValueError(f"alpha={alpha!r} must be a number strictly between 0 and 1.")
        if not 0 < temperature < math.inf:
            raise ValueError(f"temperature={temperature!r} must be a positive number.")
        check_count("width", 1 if width is None else width)
        check_count("n_neighbors", 1 if n_neighbors is None else n_neighbors)
        check_count("refresh_every", refresh_every)
        check_count("graph_size", graph_size, least=8)
        self.alpha, self.n_neighbors, self.temperature = alpha, n_neighbors, temperature
        self.refresh_every, self.graph_size = refresh_every, graph_size
        self.paired = _has_the_same_labels(constraints) if paired is None else paired
        self._features = read_features(features, constraints.shape)
        self._always_clusters = False  # Whether the columns are clusters even with labels.
        self._start(constraints)
        if width is not None:
            two = paired or not constraints.one_source or len(self._features) == 2
            self._allocate(2 if two else 1, width)

    def _start(self, constraints: Constraints) -> None:
        device = constraints.core.device
        self.bank, self.snapshot = Bank(constraints.shape, device), Snapshot(device)
        self._adopt(constraints)

    def _allocate(self, n_sources: int, width: int) -> None:
        self.bank.allocate(n_sources, width)
        self.snapshot.allocate(self.bank.sizes, self.graph_size, width)

    @torch.inference_mode(False)
    def _adopt(self, constraints: Constraints) -> None:
        """Take constraints, and bring them and the features to the bank's device."""
        constraints = replace(constraints, core=constraints.core.detach()).to(self.bank.device)
        self._constraints, self._known = constraints, read_constraints(constraints)
        self._features = [each.to(self.bank.device) for each in self._features]
        self._current: Propagator | None = None

    @property
    def _propagator(self) -> Propagator:
        """What gives the targets. It keeps them until ``_current`` is cleared."""
        if self._constraints.core.device != self.bank.device:
            self._adopt(self._constraints)
        if self._current is None:
            clusters = self._always_clusters or not self._constraints.by_label
            self._current = Propagator(
                *(self.bank, self.snapshot, self._known, self._features),
                *(self.alpha, self.n_neighbors, self.graph_size, self.paired),
                clustering=clusters and self.bank.n_columns > 0,
            )
        return self._current

    def forward(
        self,
        embeddings: Tensor | tuple[Tensor, Tensor],
        index: Any,
        *,
        logits: Any = None,
        teacher: Any = None,
        teacher_logits: Any = None,
        labels: Any = None,
    ) -> Tensor:
        """Return the loss of a batch, and in training put the batch in the bank.

        For two sources, every argument is a pair. An item whose embeddings or logits are not
        finite is skipped, with a warning.

        Args:
            embeddings: ``[batch, width]`` of any length, or ``[batch, views, width]``.
            index: ``[batch]``: each item's row in the constraints.
            logits: Of your own head, which learns too. With labels, column c is class c, or for
                strings the c-th in sorted order. With pairs, the columns are clusters.
            teacher: The same items' embeddings under a milder view, or from an averaged model.
                They fill the bank, and get no gradient.
            teacher_logits: The head's logits for those, which sharpen the targets.
            labels: The batch's own labels. One that the constraints contradict is an error.
        """
        more = {"logits": logits, "teacher": teacher, "teacher_logits": teacher_logits}
        return torch.stack([*self._terms(embeddings, index, labels=labels, **more).values()]).sum()

    @full_precision
    def _terms(self, embeddings: Any, index: Any, **more: Any) -> dict[str, Tensor]:
        batches = read_batches(embeddings, index, self._known, **more)
        self._admit(batches)
        drawn = None
        if self.training and torch.is_grad_enabled():
            with torch.no_grad():
                drawn = self._remember(batches)
                if self._refresh_is_due():
                    self._refresh()
        # A gradient of 0, and not none, reaches whatever has no target yet: DDP insists on one.
        learning = [x for each in batches for x in (each.directions, each.logits) if x is not None]
        total = {"embeddings": 0 * torch.stack([x.sum() for x in learning]).sum()}
        for side, batch in enumerate(batches):
            step = Step(self._propagator, batch, side, self.temperature, drawn)
            for name, term in step.terms().items():
                total[name] = total.get(name, 0) + term
        return total

    def _admit(self, batches: list[Batch]) -> None:
        """Go to the batch's device, if the batch is one that this loss can take."""
        z, known = self._constraints, self._known[0]
        if len(batches) == 1 and not z.one_source:
            raise ValueError(
                "The constraints link two sources. Call loss((a, b), (index_a, index_b))."
            )
        if n_columns := max(each.n_columns for each in batches):
            known.check_head(n_columns, len(batches), self._always_clusters)
        self.bank.check(batches)
        refuse_mps(device := batches[0].rows.device)
        if self.bank.device != device:
            self.to(device)

    def _remember(self, batches: list[Batch], *, gather: bool = True) -> Tensor:
        if not len(self.bank.vectors):
            self._allocate(len(batches), batches[0].directions.shape[2])
        before, drawn = self.bank.n_columns, self.bank.update(batches, gather=gather)
        if self.bank.n_columns != before:
            self._current = None
        return drawn

    def _refresh_is_due(self) -> bool:
        """At first the bank changes fast, so the steps are 1, 2, 3, 4, 6, 8, 12, 16 and so on."""
        early = max(2 ** self.bank.steps.bit_length() // 4, 1)
        return self.bank.steps % min(early, self.refresh_every) == 0

    def _refresh(self) -> None:
        self._propagator.refresh(self.refresh_every)
        self._current = None

    @full_precision
    @torch.no_grad()
    def _fill(self, embeddings: Tensor, logits: Tensor | None = None) -> None:
        """Start from the whole training set, as if a long run had seen it."""
        order = any_order(len(embeddings), embeddings.device)
        logits = None if logits is None else logits[order]
        self._admit(batches := read_batches(embeddings[order], order, self._known, logits=logits))
        self._remember(batches, gather=False)
        self.bank.steps = 4 * self.refresh_every  # Past the early, frequent refreshes.
        self._refresh()

    @property
    def constraints(self) -> Constraints:
        """The constraints. Assigning to it calls :meth:`set_constraints`."""
        return self._constraints

    @constraints.setter
    def constraints(self, constraints: Constraints) -> None:
        self.set_constraints(constraints)

    @full_precision
    @torch.no_grad()
    def set_constraints(self, constraints: Constraints) -> None:
        """Replace the constraints by others over the same items. The bank stays.

        They take effect at once. Under DDP, every rank must make the call.
        """
        _check_constraints(constraints, None)
        if constraints.shape != self.bank.shape:
            raise ValueError(
                f"The new constraints have shape {constraints.shape}, and the bank is for "
                f"{self.bank.shape}. Other items need a new PropagationLoss."
            )
        if self.bank.n_columns:
            head = self.bank.n_columns, len(self.bank.sizes), self._always_clusters
            read_constraints(constraints)[0].check_head(*head)
        self._adopt(constraints)
        if self.bank.steps:
            with torch.inference_mode(False), torch.no_grad():
                self._propagator.refresh(0)
            self._current = None

    @full_precision
    @torch.no_grad()
    def pseudo_labels(self) -> Any:
        """Return ``[items, classes or clusters]`` probabilities; for two sources, a pair of them.

        A labelled item has its label, and one that nothing has reached has even probabilities.
        """
        found = pseudo_labels(self._propagator)
        return found[0] if len(found) == 1 else tuple(found)

    @full_precision
    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        """Return two figures for ``log_dict``. Both are 0 until the loss sets in.

        ``coverage`` is the share of the graph's items whose target has a weight of 1/2 or more.
        ``agreement`` is how often propagation finds the labels or pairs that are left out in turn.
        After a refresh it costs about four more, so ask once an epoch.
        """
        propagator = self._propagator
        if not propagator.figures:
            propagator.figures.update(metrics(propagator))
        return dict(propagator.figures)

    def _load_from_state_dict(self, stored: Any, prefix: str, *rest: Any) -> None:
        storage.upgrade(stored, prefix, self.graph_size)
        super()._load_from_state_dict(stored, prefix, *rest)
        self._current = None

    def __getstate__(self) -> dict[str, Any]:
        """Hold the versioned state and plain values, so that a pickle names no private class."""
        derived = ("_constraints", "_known", "_current")
        own = {name: value for name, value in vars(self).items() if name not in derived}
        parts = ("bank", "snapshot")
        own["_modules"] = {k: v for k, v in self._modules.items() if k not in parts}
        state = {
            k: v for x in parts for k, v in getattr(self, x).state_dict(prefix=f"{x}.").items()
        }
        packed = storage.pack(self._constraints)
        return {"version": VERSION, "attributes": own, "constraints": packed, "state": state}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = stored if "version" in stored else storage.from_first_pickle(stored)
        check_version("The stored PropagationLoss", stored["version"], VERSION)
        super().__setstate__(stored["attributes"])
        self._start(storage.unpack(stored["constraints"]))
        self.load_state_dict(stored["state"], strict=False)
        self.train(self.training)

    def _replicate_for_data_parallel(self) -> NoReturn:
        raise RuntimeError(
            "nn.DataParallel would fill copies of the bank and throw them away. Call "
            "PropagationLoss outside the wrapped module, or use DistributedDataParallel."
        )

    def extra_repr(self) -> str:
        return f"{self._constraints}, alpha={self.alpha}, temperature={self.temperature}"


def _check_constraints(constraints: Any, paired: bool | None) -> None:
    if not isinstance(constraints, Constraints):
        raise ValueError(
            f"Expected Constraints, not {type(constraints).__name__}. "
            "Use Constraints.from_labels or from_pairs, over the whole training set."
        )
    if paired and constraints.shape[0] != constraints.shape[1]:
        raise ValueError(f"paired=True needs sources of one size, not {constraints.shape}.")
    if not (constraints.core.values > 0).any():
        warnings.warn(
            "Without a label or a must-link, the embeddings' term of PropagationLoss stays at 0.",
            stacklevel=3,
        )


def _has_the_same_labels(z: Constraints) -> bool:
    if z.one_source or not z.by_label:
        return z.one_source
    a, b = (each.z.row_groups if each.codes is None else each.codes for each in read_constraints(z))
    return torch.equal(a, b)
