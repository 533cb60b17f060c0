"""LightningCLI, with checked checkpoints and with results alone on standard output."""

import json
import os
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from pydoc import locate
from typing import Any

import torch
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchcp.data.base import BaseDataModule
from torchcp.runtime.devices import refuse_mps
from torchcp.tasks import checkpoints
from torchcp.tasks.base import Task
from torchcp.tasks.predictions import WritePredictions

# Lightning's own deprecations, and advice that does not apply: the data are in memory, epochs are
# short, and a split may be empty.
_NOISE = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    "The number of training batches",
    "Total length of `list` across ranks is zero",
    ".*LeafSpec",
    ".*all_gather is deprecated",
)
_SPLITS = {"validate": "val", "test": "test"}


def run_trainer(command: str, options: list[str]) -> None:
    """Run one of the Trainer's four methods, and print what came of it."""
    with warnings.catch_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        try:
            _Command(command, options)
        except MisconfigurationException as error:
            raise ValueError(str(error)) from error


def _choose_hardware(trainer: Any) -> None:
    """Narrow Lightning's "auto" to one CUDA GPU or the CPU, unless more was asked for.

    It would take a Mac's GPU, which cannot propagate, and every GPU of a server, which multiplies
    the batch and so trains worse with the same settings.
    """
    if trainer.accelerator == "auto":
        trainer.accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    on_a_mac = trainer.accelerator == "gpu" and MPSAccelerator.is_available()
    if on_a_mac or trainer.accelerator == "mps" or "MPSAccelerator" in str(trainer.accelerator):
        refuse_mps("mps")
    launched = any(int(os.environ.get(name, 1)) > 1 for name in ("WORLD_SIZE", "SLURM_NTASKS"))
    several = launched or trainer.strategy != "auto" or trainer.num_nodes > 1
    if trainer.devices == "auto" and not several:
        trainer.devices = 1


class _Command(LightningCLI):
    def __init__(self, command: str, options: list[str]) -> None:
        self.command = command
        super().__init__(
            Task,
            BaseDataModule,
            save_config_callback=SaveConfigCallback if command == "fit" else None,
            seed_everything_default=0,
            parser_kwargs={"prog": "torchcp"},
            subclass_mode_model=True,
            subclass_mode_data=True,
            args=[command, *options],
            auto_configure_optimizers=False,
            # It would write the names of classes and functions to call into checkpoints.
            load_from_checkpoint_support=False,
        )

    @property
    def options(self) -> Any:
        return self.config[self.command]

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
        if self.command == "predict":
            about = "The file to write: .csv, .tsv, .xlsx or .npz."
            parser.add_argument("--out", type=Path, required=True, help=about)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        if not self.options.ckpt_path:
            if self.command != "fit":
                raise ValueError(f"{self.command} needs a trained model: add --ckpt_path FILE.")
            return
        name = self.options.model.class_path
        task: Any = locate(name)
        settings = checkpoints.read_settings(self.options.ckpt_path, task.purpose)
        model = {"class_path": name, "init_args": settings}
        self.config = parser.parse_object({self.command: {"model": model}}, self.config)

    def _parse_ckpt_path(self) -> None:
        """Leave it to :meth:`parse_arguments`; Lightning would take the class from the file."""

    def before_instantiate_classes(self) -> None:
        _choose_hardware(self.options.trainer)
        if self.command != "fit":
            self.options.trainer.logger = False  # Each look at a model would start a new run.
            warnings.filterwarnings("ignore", "The dirpath has changed")  # Nothing is saved.

    def fit(self, **arguments: Any) -> None:
        with redirect_stdout(sys.stderr):
            self.trainer.fit(**arguments)
        saver: Any = self.trainer.checkpoint_callback
        result = {"checkpoint": saver.best_model_path} if saver else {}
        if saver and saver.best_model_score is not None:
            result[saver.monitor] = saver.best_model_score.item()
        self._report(result)

    def validate(self, **arguments: Any) -> None:
        self._evaluate(arguments)

    def test(self, **arguments: Any) -> None:
        self._evaluate(arguments)

    def _evaluate(self, arguments: dict[str, Any]) -> None:
        with redirect_stdout(sys.stderr):
            results = getattr(self.trainer, self.command)(**arguments | {"verbose": False})
        if not any(results):
            split = _SPLITS[self.command]
            raise ValueError(
                f"The {split} split has no labelled item. Give labels, and --data.{split}_fraction."
            )
        self._report(results[0])

    def predict(self, **arguments: Any) -> None:
        writer = WritePredictions(self.options.out)
        self.trainer.callbacks.append(writer)  # type: ignore[attr-defined]
        arguments["return_predictions"] = False
        with redirect_stdout(sys.stderr):
            self.trainer.predict(**arguments)
        self._report({"out": str(self.options.out), "items": writer.count})

    def _report(self, result: dict[str, Any]) -> None:
        if not self.trainer.is_global_zero:
            return
        if self.options.json:
            print(json.dumps(result))
            return
        for name, value in result.items():
            print(f"{name}: {value:.4f}" if isinstance(value, float) else f"{name}: {value}")
