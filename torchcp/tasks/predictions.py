"""Writing a task's predictions to one file, beside the items' ids."""

from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from torchcp.io import write_table
from torchcp.io.files.npz import write_arrays
from torchcp.runtime.files import PathLike
from torchcp.tasks.outputs import join_outputs

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".npz")


class WritePredictions(Callback):
    """Gather what ``predict_step`` returns on all ranks, and write it atomically on the first."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        if self.path.suffix.lower() not in _SUFFIXES or self.path.is_dir():
            raise ValueError(f"{path} must be a file that ends in {', '.join(_SUFFIXES)}.")
        self.count = 0
        self._batches: list[dict[str, Tensor]] = []

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        self._batches.append({key: value.cpu() for key, value in outputs.items()})

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        outputs, self._batches = join_outputs(self._batches), []
        loader: Any = trainer.predict_dataloaders
        ids = [loader.dataset.ids[row] for row in outputs.pop("index").tolist()]
        self.count = len(ids)
        if trainer.is_global_zero:
            arrays = {key: value.numpy() for key, value in outputs.items()}
            if self.path.suffix.lower() == ".npz":
                write_arrays(self.path, ids, **arrays)
            else:
                _write_rows(self.path, ids, arrays)


def _write_rows(path: Path, ids: list[str], arrays: dict[str, Any]) -> None:
    columns: dict[str, Any] = {"id": ids}
    for name, array in arrays.items():
        many = array.ndim == 2
        columns |= {f"{name}_{at}": x for at, x in enumerate(array.T)} if many else {name: array}
    write_table(path, list(columns), zip(*columns.values(), strict=True))
