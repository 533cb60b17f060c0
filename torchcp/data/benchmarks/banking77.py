"""Bank support messages in 77 intents (Casanueva et al., 2020), set up for intent discovery."""

from pathlib import Path
from typing import Any

import torch

from torchcp.constraints.labels import UNLABELLED, encode_labels
from torchcp.data.base import Contents
from torchcp.data.encoded import EncodedDataModule
from torchcp.data.split import Split, hold_out
from torchcp.io.table.table import read_table
from torchcp.runtime.files import data_folder
from torchcp.runtime.randomness import make_generator, shuffled

ADDRESS = "https://github.com/PolyAI-LDN/task-specific-datasets"


class Banking77DataModule(EncodedDataModule):
    """10,003 training and 3,080 test messages, with the one source ``text``.

    Most training labels are hidden, and those of some classes altogether. Validation and test
    messages keep theirs. The defaults are the usual setting of intent discovery.

    Args:
        root: The folder of ``train.csv`` and ``test.csv``; by default ``banking77`` under
            ``$TORCHCP_DATA``.
        encoder: An encoder's name.
        known_fraction: The share of the classes that have any training label.
        labelled_fraction: The share of those classes' training messages that keep their label.
        **options: Those of :class:`EncodedDataModule` and :class:`BaseDataModule`.

    Example:
        >>> data = Banking77DataModule(labelled_fraction=0.05)
        >>> trainer.fit(task, datamodule=data)  # doctest: +SKIP
    """

    def __init__(
        self,
        root: str | Path | None = None,
        *,
        encoder: str | None = None,
        known_fraction: float = 0.75,
        labelled_fraction: float = 0.1,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._refuse_if_raw(encoder)
        if not (0 <= known_fraction <= 1 and 0 <= labelled_fraction <= 1):
            raise ValueError(
                f"known_fraction={known_fraction} and labelled_fraction={labelled_fraction} must "
                "both lie in [0, 1]."
            )
        self.root = Path(root).expanduser() if root else data_folder() / "banking77"
        self.encoder = encoder
        self.known_fraction, self.labelled_fraction = known_fraction, labelled_fraction

    def setup(self, stage: str | None = None) -> None:
        """Read and split the messages, and hide the training labels that are not to be seen."""
        if self.splits:
            return
        super().setup(stage)
        labels, count = self.splits["train"].labels, len(self.classes)
        order = shuffled(count, make_generator(self.seed), labels.device)
        known = torch.isin(labels, order[: round(self.known_fraction * count)])
        shown = hold_out(labels, known, self.labelled_fraction, self.seed)
        self.splits["train"].labels = labels.where(shown, UNLABELLED)

    def _read(self) -> Contents:
        texts: list[str] = []
        names: list[str] = []
        ids: list[str] = []
        for part in ("train", "test"):
            if not (path := self.root / f"{part}.csv").is_file():
                raise FileNotFoundError(f"{path} is missing. Take it from {ADDRESS}.")
            table = read_table(path)
            texts, names = texts + table.column(0), names + table.column(1)
            ids += [f"{part}/{row}" for row in range(len(table.rows))]
        (labels,), classes = encode_labels(names)
        items = Split({"text": self._source(texts, "text", self.encoder)}, labels, ids)
        return Contents(items, classes, test=torch.tensor([x.startswith("test") for x in ids]))
