"""The CPU time of one ``torchcp search``, beside a bare script that only loads its encoder.

python -m training.speed.search [--encoder hf:…] [--items 1000] [--runs 3]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from torchcp.app.workflows.retrieval.search_index import SearchIndex
from torchcp.encoders import load_encoder
from torchcp.io.collection.corpus import Corpus
from torchcp.io.collection.items import Items
from training.common.tables import print_table

BARE = """
import sys, transformers
transformers.AutoModel.from_pretrained(sys.argv[1])
transformers.AutoTokenizer.from_pretrained(sys.argv[1])
"""


def cpu_seconds(arguments: list[str], cache: str) -> float:
    before = os.times()
    environment = os.environ | {"TORCHCP_CACHE": cache}
    subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, check=True)
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4])


def save_index(path: Path, encoder: str, count: int) -> None:
    texts = torch.randn(count, load_encoder(encoder, "text").dim)
    paths = [Path(f"{row}.jpg") for row in range(count)]
    image = Items.of(None, count, contents=paths, vectors=texts.roll(1, dims=1))
    text = Items.of(None, count, contents=["A caption of some words."] * count, vectors=texts)
    corpus = Corpus.from_sources(image, text, by_row=True)
    SearchIndex.build(corpus, {"image": None, "text": encoder}, seed=0, device="cpu").save(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--encoder", default="hf:sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--items", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        save_index(index := Path(folder) / "index", given.encoder, given.items)
        search = ["-m", "torchcp", "search", str(index), "--text"]
        times: dict[str, list[float]] = {}
        for run in range(given.runs):
            for name, arguments in {
                "Bare script": ["-c", BARE, given.encoder.removeprefix("hf:")],
                "A new query": [*search, f"query {run}"],
                "The same query again": [*search, f"query {run}"],
            }.items():
                times.setdefault(name, []).append(cpu_seconds(arguments, folder))
    medians = {name: statistics.median(each) for name, each in times.items()}
    bare = medians["Bare script"]
    rows = ([name, f"{x:.1f}", f"{x / bare:.2f}"] for name, x in medians.items())
    print_table(["Run", "CPU seconds", "Times the bare script"], rows)


if __name__ == "__main__":
    main()
