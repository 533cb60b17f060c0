"""Fitting the cells with one version of torchcp. Results are kept under a hash of its source."""

import hashlib
import io
import json
import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

from training.accuracy.clustering.problems import load
from training.accuracy.clustering.scoreboard import worker
from training.accuracy.clustering.scoreboard.cells import Cell

ROOT = Path(__file__).parents[4]
FOLDER = Path("runs/scoreboard")


class Score(NamedTuple):
    """A cell's ARI and CPU seconds, for each draw."""

    ari: np.ndarray
    seconds: np.ndarray


def score(commit: str | None, cells: Sequence[Cell], draws: int, jobs: int) -> dict[Cell, Score]:
    """Score a commit, or the working tree, running only the fits that are not stored."""
    with tempfile.TemporaryDirectory() as scratch:
        source = _copy_source(commit, Path(scratch))
        files = sorted(source.rglob("*.py"))
        path = FOLDER / f"{_digest(file.read_bytes() for file in files)}.jsonl"
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.touch()
        stored = dict(map(json.loads, path.read_text(encoding="utf-8").splitlines()))
        keys: dict[Cell, list[str]] = {cell: [] for cell in cells}
        with ProcessPoolExecutor(jobs, get_context("spawn"), worker.start, (source,)) as pool:
            running = {}
            for cell in cells:
                problem = load(cell.data)
                count = problem.n_clusters if cell.count == "given" else None
                for seed, guidance in cell.draws(draws):
                    drawn = _digest(array.tobytes() for array in guidance.values())
                    keys[cell].append(key := f"{cell.data} {cell.kind} {count} {seed} {drawn}")
                    if key not in stored:
                        arguments = problem.features, problem.labels, count, seed, guidance
                        running[key] = pool.submit(worker.fit, *arguments)
            try:
                for key, future in running.items():
                    stored[key] = future.result()
                    with path.open("a", encoding="utf-8") as file:
                        print(json.dumps([key, stored[key]]), file=file)
            finally:
                pool.shutdown(cancel_futures=True)
    return {cell: Score(*np.array([stored[key] for key in keys[cell]]).T) for cell in cells}


def _copy_source(commit: str | None, folder: Path) -> Path:
    """The working tree is copied too, so that it can be edited during a run."""
    if commit is None:
        shutil.copytree(ROOT / "torchcp", folder / "torchcp")
        return folder
    command = ["git", "archive", commit, "torchcp"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]
