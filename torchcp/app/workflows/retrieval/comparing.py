"""From an experiment and a user's files of scores to the benchmark's table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchcp.app.workflows.outputs import written_together
from torchcp.benchmarking.results import Results
from torchcp.io.files.arrays import read_arrays, split_key
from torchcp.io.files.limits import explains_memory
from torchcp.io.table.naming import FreeNames

_WAYS = {
    **dict.fromkeys(["image_to_text", "i2t"], "image_to_text"),
    **dict.fromkeys(["text_to_image", "t2i"], "text_to_image"),
}


def read_methods(paths: Sequence[Path]) -> dict[str, Any]:
    """Return each file's scores, under the name of the file or of the array that it picks."""
    free = FreeNames()
    return {free(split_key(path)[1] or path.stem): _read_scores(path) for path in paths}


@explains_memory
def _read_scores(path: Path) -> Any:
    file, key = split_key(path)
    if file.suffix.lower() not in (".npy", ".npz", ".mat", ".safetensors", ".pt", ".pth"):
        raise ValueError(f"--scores {path} must be a .npy, .npz, .mat, .safetensors or .pt file.")
    arrays = read_arrays(file)
    chosen = {name: array for name, array in arrays.items() if key in (None, name)}
    if ways := {_WAYS[name.lower()]: x for name, x in chosen.items() if name.lower() in _WAYS}:
        return ways
    if len(chosen) != 1:
        raise ValueError(
            f"{file} holds {', '.join(arrays) or 'nothing'}. Pick the scores as {file}:NAME, or "
            "call them image_to_text and text_to_image."
        )
    return next(iter(chosen.values()))


def write_results(results: Results, table: Path | None, curves: Path | None) -> None:
    """Write the table and the curves, if wanted. A failure leaves earlier files as they were."""
    with written_together(table, curves) as (table_file, curves_file):
        if table_file:
            results.save(table_file)
        if curves_file:
            results.save_curves(curves_file)
