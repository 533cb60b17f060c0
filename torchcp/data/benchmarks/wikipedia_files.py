"""The files of the Wikipedia benchmark: two lists, the categories, the features and the XML."""

import html
import re
from pathlib import Path
from typing import NamedTuple

import scipy.io
import torch
from torch import Tensor

from torchcp.data.decoding import read_text
from torchcp.linalg.tensors import as_matrix

FEATURES = "raw_features.mat"
TRAIN_LIST = "trainset_txt_img_cat.list"
TEST_LIST = "testset_txt_img_cat.list"
CATEGORIES = "categories.list"


class Document(NamedTuple):
    """One line of a list: a section of an article, its picture, and their class from 0."""

    text_id: str
    image_id: str
    label: int


def locate(root: Path) -> Path:
    """Return ``root``, or the one folder in it that an archive unpacked by hand has made."""
    inner = [] if (root / TRAIN_LIST).exists() else list(root.glob(f"[!.]*/{TRAIN_LIST}"))
    return inner[0].parent if len(inner) == 1 else root


def read_categories(path: Path) -> list[str]:
    """Return the class names, one a line."""
    return [line.strip() for line in read_text(path).splitlines() if line.strip()]


def read_documents(path: Path, n_classes: int) -> list[Document]:
    """Read lines of ``text id ⇥ image id ⇥ class``, where classes count from 1."""
    documents = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if not line.strip():
            continue
        match = re.fullmatch(r"([\w.-]+)\s+([\w.-]+)\s+([0-9]{1,9})", line.strip())
        if not match or not 1 <= int(match[3]) <= n_classes:
            raise ValueError(
                f"{path}, line {number}: expected a text id, an image id and a class from 1 to "
                f"{n_classes}, separated by tabs, but found {line[:120]!r}."
            )
        documents.append(Document(match[1], match[2], int(match[3]) - 1))
    if not documents:
        raise ValueError(f"{path} lists no documents. Delete it to download it again.")
    return documents


def read_features(path: Path, prefix: str, n_train: int, n_test: int) -> Tensor:
    """Return the training rows and then the test rows of source ``"I"`` or ``"T"``."""
    width = {"I": 128, "T": 10}[prefix]
    shapes = {f"{prefix}_tr": (n_train, width), f"{prefix}_te": (n_test, width)}
    remedy = "Delete it to download it again."
    try:
        arrays = scipy.io.loadmat(path, variable_names=list(shapes))
    except Exception as error:  # SciPy has no one exception for a damaged file.
        raise ValueError(f"{path} is not a readable MATLAB file ({error}). {remedy}") from error
    for name, shape in shapes.items():
        found = arrays[name].shape if name in arrays else "none"
        if found != shape:
            raise ValueError(
                f"{path} does not fit the lists beside it: expected {name} of shape {shape}, "
                f"found {found}. {remedy}"
            )
    return torch.cat([as_matrix(arrays[name], f"{name} in {path}") for name in shapes]).float()


def read_article(path: Path) -> str:
    """Return the text of one document.

    Half of the corpus is not well-formed XML (bare ``&``, HTML entities), and a recovering parser
    drops text around each fault, so the one element is cut out and unescaped as HTML.
    """
    content = read_text(path)
    start, end = re.search(r"<text(\s[^<>]*)?>", content), content.rfind("</text>")
    if not start or end < start.end():
        raise ValueError(f"{path} has no <text>…</text> element; it may have been cut short.")
    # Only entities that end in ";": html.unescape alone turns "?a=1&copy=2" into "?a=1©=2".
    body = re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), content[start.end() : end])
    return "\n".join(body.strip().splitlines())
