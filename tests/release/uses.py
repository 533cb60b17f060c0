"""Input files, the commands that run on them, and what is asked of each stored file."""

import csv
import io
import json
import os
import re
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from safetensors.torch import load_file, save_file

import torchcp
from tests.encoders.tiny import save_clip, save_pictures
from tests.release.samples import (
    CLASSES,
    IMAGES,
    TEXTS,
    as_json,
    describe_clustering,
    describe_learner,
    describe_retriever,
)
from torchcp.app.cli.main import main
from torchcp.app.inputs.collection import Collection
from torchcp.app.review.session import Session
from torchcp.app.review.store import Store
from torchcp.data.readers import read_features

SENTENCES = ["a cat", "a dog", "a red bus"]
ENCODER = "open_clip:local-dir:clip"

TRAINER = "--trainer.accelerator=cpu --trainer.devices=1 --trainer.max_epochs=2"
TASKS = {"clustering": ("ClusteringTask", {"n_clusters": 3})}
TASKS["retrieval"] = ("RetrievalTask", {"hidden": 8})
TASKS["fine-tuning"] = ("FineTuningTask", {"n_clusters": 3, "held_out": 0})
FEATURES = "--images images.npy --texts texts.npy --labels classes.npy"
COMMANDS = {
    "demo": "demo",
    "cluster": "cluster images.npy --clusters 3 --constraints pairs.csv --out out.csv",
    "cluster texts": f"cluster sentences.txt --encoder {ENCODER} --clusters 2 --out out.csv",
    "cluster images": f"cluster photos --encoder {ENCODER} --clusters 2 --out out.csv",
    "embed": f"embed sentences.txt --encoder {ENCODER} --out out.csv",
    "embed arrays": f"embed photos --encoder {ENCODER} --out out.npz",
    "index": f"index {FEATURES} --out out.index",
    "search": "search features.index --text-file texts.npy -k 2 --out out.csv",
    "evaluate": f"evaluate {FEATURES}",
    "cluster details": "cluster tickets.csv --clusters 2 --details --out out.csv"
    f" --encoder {ENCODER}",
    "assign": "assign named.safetensors images.npy --out out.csv",
    "ask": "ask images.npy -n 5 --out questions.csv",
}
for _task in TASKS:
    _config = f"--config={_task}.yaml {TRAINER}"
    COMMANDS[f"fit {_task}"] = f"fit {_config}"
    _config += f" --ckpt_path={_task}.ckpt"
    COMMANDS[f"validate {_task}"] = f"validate {_config}"
    COMMANDS[f"test {_task}"] = f"test {_config}"
    COMMANDS[f"predict {_task}"] = f"predict {_config} --out out.csv"
    COMMANDS[f"predict {_task} arrays"] = f"predict {_config} --out out.npz"


def write_inputs():
    """Fill the working folder."""
    for name, array in {"images": IMAGES, "texts": TEXTS, "classes": CLASSES}.items():
        np.save(name, array)
    Path("pairs.csv").write_text("first,second,link\n0,3,must\n0,1,cannot\n")
    Path("sentences.txt").write_text("\n".join(SENTENCES))
    rows = (f"T-{row},{text}" for row, text in enumerate(SENTENCES))
    Path("tickets.csv").write_text("\n".join(["id,text", *rows]))
    save_pictures(Path("photos"), [f"{number}.png" for number in range(4)])
    save_clip(Path("clip"))
    weights, random = Path("clip/open_clip_model.safetensors"), np.random.RandomState(0)
    shapes = {name: value.shape for name, value in sorted(load_file(weights).items())}
    drawn = {name: random.normal(size=tuple(shape)) / 4 for name, shape in shapes.items()}
    save_file({name: torch.tensor(x, dtype=torch.float32) for name, x in drawn.items()}, weights)
    data = {"sources": {"image": "images.npy", "text": "texts.npy"}, "labels": "classes.npy"}
    data["split"] = ["train"] * 36 + ["val"] * 12 + ["test"] * 12
    for task, (name, settings) in TASKS.items():
        config = {
            "model": {"class_path": f"torchcp.tasks.{name}", "init_args": settings},
            "data": {"class_path": "torchcp.data.TensorDataModule", "init_args": data},
        }
        Path(f"{task}.yaml").write_text(json.dumps(config))


def run(line):
    """Return a command's JSON. Lightning's changes to the environment are undone."""
    with redirect_stdout(io.StringIO()) as printed, patch.dict(os.environ):
        status = main([*line.split(), "--json"])
    assert status == 0, line
    return json.loads(printed.getvalue())


def outputs(line):
    """Return the keys of a command's JSON with their types, and its file's columns or arrays."""
    found = {"keys": sorted(set(_keys(run(line))))}
    if table := re.search(r"--out (\w+\.csv)", line):
        found["columns"] = rows_of(table[1])[0]
    if line.endswith("out.npz"):
        found["arrays"] = sorted(np.load("out.npz"))
    return found


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def _keys(value, prefix=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{prefix}{key}: {type(inner).__name__}"
            if key != "params":  # What a fit chooses among may change.
                yield from _keys(inner, f"{prefix}{key}.")
    elif isinstance(value, list):
        for inner in value:
            yield from _keys(inner, prefix)


def ask_clustering(path):
    return describe_clustering(torchcp.ConstrainedSpectralClustering.load(path))


def ask_learner(path):
    return describe_learner(torchcp.ActiveClustering.load(path))


def ask_named_clusters(path):
    run(f"assign {path} images.npy --out out.csv")
    ids, clusters, names, confidence, fits = zip(*rows_of("out.csv")[1:], strict=True)
    found = {"ids": ids, "clusters": clusters, "names": names, "fits": fits}
    found["confidence"] = map(float, confidence)
    return {key: list(values) for key, values in found.items()}


def open_review(folder):
    collection = Collection.read(Path("images.npy"))
    store = Store(Path(folder) / "answers.csv", collection)
    return Session(collection, store, torchcp.ActiveClustering(random_state=0))


def ask_review(path):
    with open_review(path) as session:
        answers = [list(answer) for answer in session.record.answers.values()]
        labels = session.record.label_list(len(IMAGES))
        return {"answers": answers, "labels": labels, "groups": session.learning.settle().numbers}


def ask_retriever(path):
    return describe_retriever(torchcp.CrossModalRetriever.load(path))


def ask_index(path):
    query = "--text-file texts.npy" if path.startswith("features") else "--text-file sentences.txt"
    results = run(f"search {path} {query} -k 2")["results"][:6]
    hits = [hit for result in results for hit in result["hits"]]
    return {key: [hit[key] for hit in hits] for key in ("id", "score", "label") if key in hits[0]}


def ask_checkpoint(path):
    task = Path(path).stem
    run(COMMANDS[f"predict {task} arrays"])
    scores = run(COMMANDS[f"test {task}"])
    return dict(np.load("out.npz")) | scores


def ask_arrays(path):
    ids, values = read_features(path)
    return {"ids": ids, "values": values}


def ask_cache(path):
    with patch.dict(os.environ, TORCHCP_CACHE=path):
        texts = torchcp.encoders.embed_with_report(SENTENCES, ENCODER, modality="text")
        images = torchcp.encoders.embed_with_report(sorted(Path("photos").iterdir()), ENCODER)
    encoded = texts.encoded + images.encoded
    return {"encoded": encoded, "texts": texts.embeddings, "images": images.embeddings}


STORED = {
    "clustering-pairs.safetensors": ask_clustering,
    "clustering-labels.safetensors": ask_clustering,
    "clustering-precomputed.safetensors": ask_clustering,
    "retriever-pairs.safetensors": ask_retriever,
    "retriever-labels.safetensors": ask_retriever,
    "retriever-shared.safetensors": ask_retriever,
    "learner.safetensors": ask_learner,
    "named.safetensors": ask_named_clusters,
    "review": ask_review,
    "features.index": ask_index,
    "photos.index": ask_index,
    "clustering.ckpt": ask_checkpoint,
    "retrieval.ckpt": ask_checkpoint,
    "fine-tuning.ckpt": ask_checkpoint,
    "embeddings.npz": ask_arrays,
    "predictions.npz:text": ask_arrays,
    "cache": ask_cache,
}


def answers(path):
    """Return what a stored file answers, as JSON would hold it."""
    found = STORED[path](path)
    found.pop("version", None)
    return as_json(found)
