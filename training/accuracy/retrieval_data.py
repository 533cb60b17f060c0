"""The data sets of docs/results-retrieval.md, as :func:`torchcp.benchmark` takes them."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcp.data import PascalSentencesDataModule, TensorDataModule
from torchcp.runtime.files import data_folder

MINILM = "hf:sentence-transformers/all-MiniLM-L6-v2"


def arrays(name: str) -> dict[str, np.ndarray]:
    with np.load(data_folder() / f"{name}.npz") as file:
        return dict(file)


@cache
def read_mfeat(folder: Path) -> tuple[dict[str, Tensor], Tensor]:
    """Return the views and the labels of UCI's Multiple Features."""
    views = {}
    for path in sorted(folder.glob("mfeat-*.csv")):
        table = torch.from_numpy(np.loadtxt(path, np.float32, delimiter=",", skiprows=1))
        views[path.stem.removeprefix("mfeat-")], labels = table[:, :-1], table[:, -1].long()
    if not views:
        raise FileNotFoundError(f"{folder} holds no mfeat-*.csv: a header row, and the label last.")
    return views, labels - labels.min()


def mfeat() -> TensorDataModule:
    """Even rows train, and odd rows test."""
    views, labels = read_mfeat(data_folder() / "mfeat")
    sources = {"image": views["fou"], "text": views["kar"]}
    return TensorDataModule(sources, labels, split=["train", "test"] * (len(labels) // 2))


def pascal(*, separate: bool = False) -> PascalSentencesDataModule:
    return PascalSentencesDataModule(
        image_encoder="stored:dinov2_small",
        text_encoder=MINILM if separate else "stored:minilm",
        captions="separate" if separate else "joined",
    )


def pascal_siglip() -> TensorDataModule:
    file = arrays("clip/pascal_siglip")
    sources = {name: file[name] for name in ("image", "text")}
    return TensorDataModule(sources, file["labels"], split=np.where(file["test"], "test", "train"))


def mirflickr() -> dict[str, Any]:
    """The first 1,000 rows are queries, and the last 5,000 both training set and database."""
    file, rest = arrays("embeddings/mirflickr"), slice(2000, None)
    return {
        f"{kind}_{part}": file[name][rows].astype(np.float32)
        for kind, name in {"I": "image", "T": "tags", "L": "labels"}.items()
        for part, rows in {"tr": rest, "te": slice(1000), "db": rest}.items()
    }
