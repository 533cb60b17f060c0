"""Two plain towers on Wikipedia with a tenth of the labels, trained by PropagationLoss alone.

python -m training.accuracy.two_towers [--seeds 3]
"""

import argparse
from functools import partial
from statistics import mean
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

import torchcp
from torchcp.data import WikipediaDataModule
from torchcp.data.split import hold_out
from training.common.quiet import quiet_trainer
from training.common.tables import print_table

EPOCHS, NOISE = 20, 0.08


class Tower(nn.Module):
    """A small network over the square roots of histograms."""

    def __init__(self, histograms: Tensor, noise: float) -> None:
        super().__init__()
        roots, self.noise = histograms.float().sqrt(), noise
        self.register_buffer("mean", roots.mean(dim=0))
        self.register_buffer("scale", roots.var(dim=0).sum().sqrt())
        self.layers = nn.Sequential(nn.Linear(roots.shape[1], 512), nn.ReLU(), nn.Linear(512, 64))

    def forward(self, histograms: Tensor) -> Tensor:
        x = (histograms.float().sqrt() - self.mean) / self.scale
        return self.layers(4 * (x + self.training * self.noise * torch.randn_like(x)))


class TwoTowers(lightning.LightningModule):
    def __init__(self, sources: dict[str, Tensor], loss: nn.Module, noise: float) -> None:
        super().__init__()
        self.image, self.text = Tower(sources["image"], noise), Tower(sources["text"], noise)
        self.loss = loss

    def forward(self, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        return self.image(batch["image"]), self.text(batch["text"])

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        return self.loss(self(batch), (batch["index"], batch["index"]))

    def ranked(self, z: Tensor) -> Tensor:
        return normalize(z)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), 3e-3)
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)]


class WithHead(TwoTowers):
    """The same with one linear head for both towers, whose probabilities rank."""

    def __init__(self, sources: dict[str, Tensor], loss: nn.Module, noise: float) -> None:
        super().__init__(sources, loss, noise)
        self.head = nn.Linear(64, 10)

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        both = self(batch)
        return self.loss(both, (batch["index"],) * 2, logits=[self.head(z) for z in both])

    def ranked(self, z: Tensor) -> Tensor:
        return self.head(z).softmax(dim=1)


class Contrastive(nn.Module):
    """CLIP's loss, in which labelled classmates count as partners too."""

    def __init__(self, constraints: torchcp.Constraints) -> None:
        super().__init__()
        self.register_buffer("partners", constraints.to_dense().fill_diagonal_(1))

    def forward(self, embeddings: tuple[Tensor, Tensor], index: tuple[Tensor, Tensor]) -> Tensor:
        logits = normalize(embeddings[0]) @ normalize(embeddings[1]).T / 0.2
        partners = self.partners[index[0]][:, index[1]]
        return sum(
            torchcp.soft_target_loss(x, partners, kind="softmax") for x in (logits, logits.T)
        )


def mean_map(make: Any, features: bool, towers: type[TwoTowers], seed: int) -> float:
    torch.manual_seed(seed)
    data = WikipediaDataModule(batch_size=128)
    data.setup()
    train, test = data.splits["train"], data.splits["test"]
    labels = train.labels.where(hold_out(train.labels, train.labels >= 0, 0.1, seed), -1)
    roots = {"features": [x.float().sqrt() for x in train.sources.values()]} if features else {}
    loss = make(torchcp.Constraints.from_labels(labels, labels), **roots)
    model = towers(train.sources, loss, NOISE)
    quiet_trainer(max_epochs=EPOCHS, enable_checkpointing=False).fit(model, data)
    images, texts = (model.ranked(x).detach() for x in model.eval()(test.sources))
    ways = images @ texts.T, texts @ images.T
    return mean(torchcp.mean_average_precision(x, test.labels, test.labels).item() for x in ways)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    methods = {
        "With `features` and `logits`": (torchcp.PropagationLoss, True, WithHead),
        "`PropagationLoss` with `features`": (torchcp.PropagationLoss, True, TwoTowers),
        "`PropagationLoss`": (torchcp.PropagationLoss, False, TwoTowers),
        "The loss, nothing spread": (
            partial(torchcp.PropagationLoss, alpha=1e-20),
            False,
            TwoTowers,
        ),
        "Contrastive loss": (Contrastive, False, TwoTowers),
    }
    rows = ([name, mean(mean_map(*how, seed) for seed in seeds)] for name, how in methods.items())
    print_table(["Loss", "Mean MAP"], rows)


if __name__ == "__main__":
    main()
