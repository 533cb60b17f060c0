"""The start of every task's model: one source of a batch, as features on a common scale."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcp.encoders import Encoder
from torchcp.linalg.tensors import as_float
from torchcp.runtime.modes import evaluating
from torchcp.tasks.last_blocks import LastBlocks
from torchcp.tasks.loaders import has_views

INPUT_GAIN = 4.0  # nn.Linear's first weights expect inputs longer than 1.


class SourceFeatures(nn.Module):
    """Encode a source if it is raw, and centre and scale it to a mean squared length of 1.

    With all sources on that scale, one level of noise and one learning rate suit them all.
    """

    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        name: str,
        width: int,
        encoder: nn.Module | None,
        *,
        histogram: bool,
        noise: float,
        last_blocks: LastBlocks | None = None,
    ) -> None:
        super().__init__()
        self.name, self.width, self.encoder = name, width, encoder
        self.histogram, self.noise, self.last_blocks = histogram, noise, last_blocks
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("scale", torch.ones(()))

    def encode(self, batch: dict[str, Any]) -> Tensor:
        """Return the features before centring and scaling."""
        if self.name not in batch:
            raise ValueError(f"The model was trained on a source {self.name!r}, which is missing.")
        items = mild_view(batch[self.name])
        check_form(self.name, items, self.encoder)
        features = items if self.encoder is None else (self.last_blocks or self.encoder)(items)
        if features.shape[1:] != (self.width,):
            raise ValueError(
                f"The model was trained on {self.width} features of {self.name}, but got shape "
                f"{list(features.shape)}. Embed with the encoder that training used."
            )
        if not self.histogram:
            return features
        if (features < 0).any():
            raise ValueError(f"{self.name} has negative features; take it out of histograms.")
        return nn.functional.normalize(features.sqrt(), dim=1)

    def calibrate(self, features: Tensor) -> None:
        """Take the centre and scale from the training set's :meth:`encode`."""
        spread = features.var(dim=0, correction=0).sum().sqrt()
        self.mean.copy_(features.mean(dim=0))
        self.scale.copy_(spread.where(spread > 0, 1))

    def standardize(self, features: Tensor) -> Tensor:
        """Centre and scale the result of :meth:`encode`."""
        return ((as_float(features) - self.mean) / self.scale).to(self.mean.dtype)

    def prepare(self, features: Tensor) -> Tensor:
        """Standardise the result of :meth:`encode`, and in training add the noise."""
        features = self.standardize(features)
        return features + self.noise * torch.randn_like(features) if self.training else features

    def forward(self, batch: dict[str, Any]) -> Tensor:
        return self.prepare(self.encode(batch))


def mild_view(items: Any) -> Any:
    return items[0] if has_views(items) else items


def check_form(name: str, items: Any, encoder: nn.Module | None) -> None:
    """Raise unless a source is what its encoder takes, or features if it has none."""
    if isinstance(items, Tensor) and isinstance(encoder, Encoder):
        raise ValueError(f"To fine-tune an encoder of {name}, give the DataModule raw=True.")
    if encoder is None and not (isinstance(items, Tensor) and items.ndim == 2):
        raise ValueError(f"The source {name} is raw. Name its encoder: encoders={{{name!r}: ...}}.")


@torch.no_grad()
def width_of(name: str, items: Any, encoder: nn.Module | None) -> int:
    """Return the number of a source's features, from a batch of its items."""
    check_form(name, items := mild_view(items), encoder)
    if isinstance(encoder, Encoder):
        return encoder.dim
    if encoder is not None:
        if isinstance(items, Tensor) and (weight := next(encoder.parameters(), None)) is not None:
            items = items.to(weight) if items.is_floating_point() else items.to(weight.device)
        with evaluating(encoder):
            items = encoder(items)
    if not isinstance(items, Tensor) or items.ndim != 2:
        found = tuple(items.shape) if isinstance(items, Tensor) else type(items).__name__
        raise ValueError(f"The encoder of {name} must return [items, width] features, not {found}.")
    return items.shape[1]
