"""Hugging Face transformers: vision models, text models, and dual encoders such as CLIP."""

import hashlib
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import huggingface_hub
import torch
import transformers
from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError
from PIL import Image
from torch import Tensor, nn

from torchcp.encoders.backends.pooling import POOLINGS
from torchcp.encoders.encoder import Parts

_PREFIX = "?prefix="
# NaFlex models keep an image's aspect ratio, and are told which patches it fills and in what grid.
_LAYOUT = ("pixel_attention_mask", "spatial_shapes")


def load_image(name: str) -> Parts:
    """Load a model whose embedding is its pooled output, or else its class token."""
    if _PREFIX in name:
        raise ValueError("a prefix is for texts")
    model = _load_model(name, "pixel_values")
    if model.config.model_type == "vit_mae":
        model.config.mask_ratio = 0.0  # It hides three patches in four at random, even in eval.
    processor = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    recipe = (_describe(model), type(processor).__name__, processor.to_json_string())
    return Parts(_ImageModel(model), _Transform(processor), repr(recipe))


def load_text(name: str) -> Parts:
    """Load a model that pools as its sentence-transformers files say, or else by the mean."""
    name, _, prefix = name.partition(_PREFIX)
    model = _load_model(name, "input_ids")
    if model.config.is_encoder_decoder:
        model = model.get_encoder()
    steps = {m["type"].rpartition(".")[2]: m["path"] for m in _json(name, "modules.json") or []}
    if unknown := steps.keys() - {"Transformer", "Pooling", "Normalize"}:
        raise ValueError(f"its sentence-transformers module {min(unknown)} is not supported")
    poolings = ["mean"]
    settings: dict[str, Any] = {}
    if "Pooling" in steps:
        if (pooling := _json(name, f"{steps['Pooling']}/config.json")) is None:
            raise ValueError(f"its file {steps['Pooling']}/config.json is missing")
        poolings = _poolings(pooling)
        settings = _json(name, "sentence_bert_config.json") or {}
    tokenizer = _Tokenizer(name, model.config.get_text_config(), settings, prefix)
    recipe = (_describe(model), poolings, list(steps), settings, tokenizer.describe())
    return Parts(_TextModel(model, poolings), tokenizer, repr(recipe), "Normalize" in steps)


def _load_model(name: str, needed_input: str) -> Any:
    with _quiet():
        model, report = transformers.AutoModel.from_pretrained(
            name, dtype=torch.float32, output_loading_info=True, trust_remote_code=False
        )
    if model.main_input_name != needed_input and not hasattr(model, "get_image_features"):
        raise ValueError(f"it is a {type(model).__name__}, which reads {model.main_input_name}")
    missing = set(report["missing_keys"])
    # Classifiers' checkpoints lack the pooler, which transformers fills with random numbers.
    if untrained := {key for key in missing if key.startswith("pooler.")}:
        model.pooler = None
    if missing := missing - untrained:
        raise ValueError(f"its checkpoint lacks {len(missing)} weights, such as {min(missing)}")
    return model


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide the bar over the weights, and the report that :func:`_load_model` acts on anyway."""
    logging = transformers.logging
    # Unlike `disable_progress_bar`, the hook spares the bars of downloads. Version 4 has no need.
    set_hook = getattr(logging, "set_tqdm_hook", lambda hook: None)
    verbosity, hook = logging.get_verbosity(), set_hook(_hidden_bar)
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        set_hook(hook)


def _hidden_bar(tqdm: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    return tqdm(*args, **options | {"disable": True})


def _describe(model: Any) -> str:
    config = model.config.to_diff_dict()
    config.pop("transformers_version", None)
    return json.dumps(config, sort_keys=True, default=str)


def _json(name: str, file: str) -> Any:
    """Return a file of the model, or ``None`` if it has none."""
    path = Path(name, file) if Path(name).is_dir() else _download(name, file)
    return json.loads(path.read_text(encoding="utf-8")) if path and path.is_file() else None


def _download(name: str, file: str) -> Path | None:
    try:
        return Path(huggingface_hub.hf_hub_download(name, file))
    except LocalEntryNotFoundError as error:
        # A mirror's plain 404 arrives as this too. The cache remembers only the hub's own.
        status = getattr(getattr(error.__cause__, "response", None), "status_code", None)
        if status != 404 and huggingface_hub.try_to_load_from_cache(name, file) is None:
            warnings.warn(
                f"The hub cannot be reached to tell whether {name} has a {file}. If it has, these "
                "embeddings are not the model's own: load it once with a connection.",
                stacklevel=2,
            )
    except EntryNotFoundError:
        pass
    return None


def _poolings(config: dict[str, Any]) -> list[str]:
    """Read both spellings: ``"pooling_mode": "cls"`` and ``"pooling_mode_cls_token": true``."""
    flags = [key for key, value in config.items() if key.startswith("pooling_mode_") and value]
    modes = config.get("pooling_mode") or [flag.removeprefix("pooling_mode_") for flag in flags]
    modes = [modes] if isinstance(modes, str) else modes
    modes = [mode.removesuffix("_tokens").removesuffix("_token") for mode in modes]
    if not modes or not POOLINGS.keys() >= set(modes):
        raise ValueError(f"its pooling {modes} is not among {', '.join(POOLINGS)}")
    return modes


def _projected(output: Any) -> Tensor:
    """Return a dual encoder's features, which transformers 5 wraps and transformers 4 does not."""
    return output if isinstance(output, Tensor) else output.pooler_output


class _ImageModel(nn.Module):
    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network

    def forward(self, pixels: Tensor, **layout: Tensor) -> Tensor:
        if hasattr(self.network, "get_image_features"):
            return _projected(self.network.get_image_features(pixel_values=pixels, **layout))
        output = self.network(pixel_values=pixels, **layout, **self._unshuffled(pixels))
        pooled = output.get("pooler_output")
        return output.last_hidden_state[:, 0] if pooled is None else pooled.flatten(1)

    def _unshuffled(self, pixels: Tensor) -> dict[str, Tensor]:
        """ViT-MAE orders its patches by noise, which it draws unless it is given some."""
        if self.network.config.model_type != "vit_mae":
            return {}
        patches = self.network.embeddings.patch_embeddings.num_patches
        return {"noise": torch.arange(patches, device=pixels.device).expand(len(pixels), -1)}


class _TextModel(nn.Module):
    def __init__(self, network: Any, poolings: list[str]) -> None:
        super().__init__()
        self.network = network
        self.poolings = poolings

    def forward(self, **tokens: Tensor) -> Tensor:
        if hasattr(self.network, "get_text_features"):
            return _projected(self.network.get_text_features(**tokens))
        states = self.network(**tokens).last_hidden_state
        mask = tokens["attention_mask"].unsqueeze(2).to(states.dtype)
        return torch.cat([POOLINGS[name](states, mask) for name in self.poolings], dim=1)


class _Transform:
    def __init__(self, processor: Any) -> None:
        self.processor = processor

    def __call__(self, image: Image.Image) -> dict[str, Tensor]:
        found = self.processor(images=image, return_tensors="pt")
        layout = {key: found[key][0] for key in _LAYOUT if key in found}
        return {"pixels": found["pixel_values"][0], **layout}


class _Tokenizer:
    def __init__(self, name: str, config: Any, settings: dict[str, Any], prefix: str) -> None:
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(
            name, padding_side="right", trust_remote_code=False
        )
        if len(self.tokenizer) <= len(self.tokenizer.all_special_tokens):
            raise ValueError("its tokenizer's files are missing")
        if self.tokenizer.pad_token is None:
            self.tokenizer.pad_token = self.tokenizer.eos_token
        positions = getattr(config, "max_position_embeddings", None) or 512
        self.context = settings.get("max_seq_length") or min(
            self.tokenizer.model_max_length, positions
        )
        # SigLIP learnt from lower case, which the second version's tokenizer does not make.
        is_siglip = config.model_type.startswith("siglip")
        self.lower = settings.get("do_lower_case", False) or is_siglip
        self.prefix = f"{prefix.rstrip()} " if prefix else ""
        self.limit = self.context - self.tokenizer.num_special_tokens_to_add()
        self.limit -= self.count(self.prefix)
        if self.limit < 1:
            raise ValueError(f"the prefix leaves none of its {self.context} tokens for the text")
        # SigLIP pools the last position, so it must be padded as it was in training.
        self.padding = "max_length" if is_siglip else "longest"

    def count(self, text: str) -> int:
        return len(
            self.tokenizer.encode(self._clean(text), add_special_tokens=False, verbose=False)
        )

    def describe(self) -> str:
        vocabulary = repr(sorted(self.tokenizer.get_vocab().items()))
        rules = self.tokenizer.encode(
            self._clean("Aé, 1")
        )  # Shows case folding and special tokens.
        return f"{self.context} {rules} {hashlib.sha256(vocabulary.encode()).hexdigest()}"

    def __call__(self, texts: list[str]) -> dict[str, Tensor]:
        options = {"padding": self.padding, "truncation": True, "max_length": self.context}
        texts = [self._clean(self.prefix + text) for text in texts]
        return dict(self.tokenizer(texts, return_tensors="pt", **options))

    def _clean(self, text: str) -> str:
        return text.lower() if self.lower else text
