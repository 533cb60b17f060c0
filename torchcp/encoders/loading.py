"""From a name to an encoder."""

from importlib import import_module
from typing import get_args

import torch

from torchcp.encoders.encoder import Encoder, ImageEncoder, TextEncoder
from torchcp.encoders.names import Modality, Precision, parse_name
from torchcp.runtime.devices import Device, encoder_device
from torchcp.runtime.errors import check_choice


def load_encoder(
    name: str,
    modality: Modality,
    *,
    device: Device = None,
    precision: Precision = "float32",
    trainable: bool = False,
) -> Encoder:
    """Load a pretrained model through its own library, downloading its weights if need be.

    Args:
        name: ``sentences``, ``open_clip:ARCHITECTURE/TAG``, ``open_clip:hf-hub:REPOSITORY``,
            ``open_clip:local-dir:FOLDER``, ``torchvision:MODEL[/WEIGHTS]``, ``timm:MODEL`` or
            ``hf:REPOSITORY_OR_FOLDER``. A text model of the last kind may end in ``?prefix=WORDS``.
        modality: ``"image"`` or ``"text"``.
        device: By default a GPU if there is one.
        precision: ``"bfloat16"`` and ``"float16"`` run the model under autocast. Weights and
            embeddings stay float32.
        trainable: Leave the weights open to gradients and let the model enter train mode.

    Raises:
        ValueError: The name is unknown, or the model or any of its weights cannot be had.

    Example:
        ```python
        encoder = load_encoder("sentences", "text")
        encoder(["A cat on a sofa."]).shape  # [1, 384]
        ```
    """
    check_choice("modality", modality, get_args(Modality))
    check_choice("precision", precision, get_args(Precision))
    backend, model = parse_name(name)
    target = encoder_device(device)
    load = getattr(import_module(f"torchcp.encoders.backends.{backend}"), f"load_{modality}", None)
    if load is None:
        raise ValueError(f"{name} encodes images only. For texts, use an open_clip: or hf: model.")
    build = ImageEncoder if modality == "image" else TextEncoder
    try:
        # Libraries draw initial weights before loading the real ones; keep the caller's stream.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(mode=False):
            encoder = build(name, load(model), trainable=trainable, precision=precision)
            return encoder.to(target)
    except (ImportError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # Four libraries and their HTTP clients share no exception.
        raise ValueError(
            f"Cannot load {name} as an encoder of {modality}s: {str(error).strip().rstrip('.')}. "
            "Check the name and the network, or name a model that is on this machine."
        ) from error
