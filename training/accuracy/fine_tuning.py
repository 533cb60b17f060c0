"""What fine-tuning gains on unseen items: the table of docs/results-training.md.

    python -m training.accuracy.fine_tuning banking77|scene [METHOD…] [--seed 0]

The settings are those of configs/NAME_fine_tune.yaml.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from pydoc import locate
from typing import Any

import torch
import yaml

from torchcp import ConstrainedSpectralClustering
from torchcp.data.base import BaseDataModule
from torchcp.tasks import FineTuningTask
from torchcp.tasks.metrics import cluster_metrics
from torchcp.tasks.supervision import Supervision
from training.common.quiet import quiet_trainer
from training.common.tables import print_table
from training.common.timing import timed

CONFIGS = Path(__file__).parents[2] / "configs"
Config = dict[str, Any]
Row = list[str | float]


def read_data(config: Config, *, raw: bool) -> BaseDataModule:
    (encoder,) = config["model"]["init_args"]["encoders"].values()
    options = {"raw": raw, "encoder": None if raw else encoder, "seed": config["seed_everything"]}
    module: Any = locate(config["data"]["class_path"])
    data = module(**config["data"]["init_args"] | options)
    data.prepare_data()
    data.setup()
    return data


def frozen(config: Config) -> Row:
    data = read_data(config, raw=False)
    (train,), (test,) = (data.splits[name].sources.values() for name in ("train", "test"))
    model = ConstrainedSpectralClustering(len(data.classes), random_state=0)
    clusters = model.fit(train, **Supervision.of(data, 0).whole).predict(test)
    found = cluster_metrics(torch.tensor(clusters), data.splits["test"].labels)
    return [found["accuracy"], found["ari"], found["nmi"], ""]


def trained(config: Config, **changes: Any) -> Row:
    torch.manual_seed(config["seed_everything"])
    options = config["model"]["init_args"] | changes
    task, data = FineTuningTask(**options), read_data(config, raw=bool(options["encoders"]))
    trainer = quiet_trainer(max_epochs=config["trainer"]["max_epochs"], enable_checkpointing=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The frozen encoder is kept")  # The last cell shows it.
        trainer.fit(task, data)
    before, after = (trainer.callback_metrics[f"val/{x}pair_ari"] for x in ("frozen_", ""))
    (found,) = trainer.test(task, data, verbose=False)
    scores = (found[f"test/{name}"] for name in ("accuracy", "ari", "nmi"))
    return [*scores, f"{before:.3f} → {after:.3f}"]


METHODS: dict[str, Callable[[Config], Row]] = {
    "frozen": frozen,
    "linear": partial(trained, encoders=None),
    "tuned": trained,
    # At so small an α, nothing leaves the items that it was given for.
    "unpropagated": partial(trained, encoders=None, alpha=1e-20),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", choices=["banking77", "scene"])
    parser.add_argument("methods", nargs="*", help=f"any of {', '.join(METHODS)} (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.methods) - set(METHODS):
        parser.error(f"there is no method {min(unknown)!r}")
    config = yaml.safe_load((CONFIGS / f"{given.data}_fine_tune.yaml").read_text())
    config["seed_everything"] = given.seed

    def row(name: str) -> Row:
        seconds, cells = timed(partial(METHODS[name], config), cpu=True)
        return [name, *cells, f"{seconds / 60:.1f}"]

    header = ["Method", "Accuracy", "ARI", "NMI", "Held-out pairs", "CPU minutes"]
    print_table(header, map(row, given.methods or METHODS))


if __name__ == "__main__":
    main()
