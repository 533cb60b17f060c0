"""How the readers' time and memory grow with a file, and what refusing a file past a limit costs.

    python -m training.speed.readers [--rows 20000]

Every measurement runs in a process of its own, on Linux. The peer is the format's own library,
which only loads the file.
"""

import argparse
import csv
import json
import multiprocessing
import resource
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import pillow_heif
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from PIL import Image

from torchcp.formats import read_sheet, write_table
from torchcp.formats.io import limits
from torchcp.formats.readers.images import read_image
from training.common.tables import print_table
from training.common.timing import timed

WIDTH = 128
MEMORY_CAP = 200_000_000  # Beyond what the imports take.


class Case(NamedTuple):
    name: str
    file: str
    save: Callable[[Path, int], None]
    peer: Callable[[Path], object]
    read: Callable[[Path], object] = read_sheet
    scale: float = 1


def save_tickets(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    words = ["".join(word) for word in random.choice(list("abcdefghij"), (500, 5))]
    messages = (" ".join(words[at] for at in row) for row in random.integers(0, 500, (rows, 12)))
    cells = ((1000 + at, "2024-03-01", words[at % 500], text) for at, text in enumerate(messages))
    write_table(path, ["Ticket No", "Date", "Customer", "Message"], cells)


def save_embeddings(path: Path, rows: int) -> None:
    values = np.random.default_rng(0).standard_normal((rows, WIDTH), dtype=np.float32)
    ids = [f"item {at}" for at in range(rows)]
    if path.suffix == ".pt":
        torch.save({"ids": ids, "features": torch.from_numpy(values)}, path)
    elif path.suffix == ".parquet":
        lists = pa.FixedSizeListArray.from_arrays(values.ravel(), WIDTH)
        pq.write_table(pa.table({"id": ids, "embedding": lists}), path)
    else:
        rounded = values.astype(float).round(4).tolist()
        write_table(path, ["id", "embedding"], zip(ids, rounded, strict=True))


def save_photograph(path: Path, rows: int) -> None:
    """Give it 50 pixels for each row of the tables."""
    side = 2 * round((50 * rows) ** 0.5 / 2)
    coarse = np.random.default_rng(0).integers(0, 256, (side // 16, side // 16, 3), dtype=np.uint8)
    picture = pillow_heif.from_pillow(Image.fromarray(coarse).resize((side, side)))
    picture.save(path, quality=50, enc_params={"preset": "ultrafast"})


def load_lines(path: Path) -> list[Any]:
    return list(map(json.loads, path.read_text().splitlines()))


def load_workbook(path: Path) -> list[Any]:
    return list(openpyxl.load_workbook(path, read_only=True).active.values)


CASES = [
    Case("CSV, tickets", "t.csv", save_tickets, lambda p: list(csv.reader(p.open()))),
    Case("Workbook, tickets", "t.xlsx", save_tickets, load_workbook, scale=0.25),
    Case("JSON, tickets", "t.json", save_tickets, lambda p: json.loads(p.read_text())),
    Case("JSON Lines, tickets", "t.jsonl", save_tickets, load_lines),
    Case("JSON Lines, embeddings", "x.jsonl", save_embeddings, load_lines, scale=0.25),
    Case("Parquet, tickets", "t.parquet", save_tickets, lambda p: pq.read_table(p).to_pylist()),
    Case("Parquet, embeddings", "x.parquet", save_embeddings, pq.read_table),
    Case("`.pt`, embeddings", "x.pt", save_embeddings, partial(torch.load, weights_only=True)),
    Case("HEIC", "a.heic", save_photograph, pillow_heif.read_heif, read_image),
]


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run ``work`` in a copy of this process, whose peak memory starts from the imports."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(work, *arguments).result()


def cost(case: int, path: Path, of_peer: bool) -> tuple[float, float]:
    """Return the CPU seconds and the peak megabytes of reading a file."""
    read = CASES[case].peer if of_peer else CASES[case].read
    read(path.with_stem("tiny"))  # Loads the code, which is not the file's cost.
    before = psutil.Process().memory_info().rss
    seconds, _ = timed(lambda: read(path), cpu=True)
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before) / 1e6


def growth(folder: Path, rows: int) -> Iterator[list[str]]:
    for at, case in enumerate(CASES):
        path, count = folder / case.file, round(rows * case.scale)
        apart(case.save, path.with_stem("tiny"), 100)
        costs = []
        for size in (count, 10 * count):
            apart(case.save, path, size)
            costs.append(np.median([apart(cost, at, path, False) for _ in range(3)], axis=0))
        (seconds, memory), (more_time, more_memory) = costs[1], costs[1] / costs[0]
        peer = apart(cost, at, path, True)[0]
        yield [
            *(case.name, f"{path.stat().st_size / 1e6:.1f} MB", f"{seconds:.2f} s"),
            *(f"{seconds / peer:.1f}×", f"{memory:.0f} MB", f"{more_time:.1f}×"),
            f"{more_memory:.1f}×",
        ]


def save_oversized(folder: Path) -> None:
    """Write files that take little room and stand for more than a limit allows."""
    for name in ("long.json", "long.jsonl"):
        with (folder / name).open("wb") as file:
            file.truncate(limits.MAX_TEXT_BYTES + 1_000_000)
    with zipfile.ZipFile(folder / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(limits.MAX_WORKBOOK_BYTES + 1_000_000))
    zeros = np.zeros(limits.MAX_CELLS + 1, dtype=np.int8)
    pq.write_table(pa.table({"x": zeros}), folder / "cells.parquet")
    repeated = pa.DictionaryArray.from_arrays(zeros[:100_000], ["word " * 200_000])
    pq.write_table(pa.table({"text": repeated}), folder / "repeated.parquet", store_schema=False)
    torch.save(torch.zeros(1).expand(100_000, 100_000), folder / "expanded.pt")
    save_photograph(photograph := folder / "vast.heic", 100)
    data = photograph.read_bytes()
    sizes = data.index(b"ispe") + 8  # The box that states the width and the height.
    stated = data[:sizes] + 2 * (13_000).to_bytes(4) + data[sizes + 8 :]
    photograph.write_bytes(stated.replace(b"clap", b"free"))


def refusal(path: Path) -> list[str]:
    """Return the CPU time until a file is refused under the cap, and the message."""

    def attempt() -> str:
        try:
            (read_image if path.suffix == ".heic" else read_sheet)(path)
        except ValueError as error:
            return str(error).replace(f"{path.parent}/", "").partition(". ")[0]
        return "NOT REFUSED"

    warnings.simplefilter("ignore")
    cap = psutil.Process().memory_info().vms + MEMORY_CAP
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    seconds, message = timed(attempt, cpu=True)
    return [f"{seconds:.2f} s", message]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="of the smaller tables")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as scratch:
        header = ["File", "Size", "Time", "Of the peer's", "Memory", "Time grew", "Memory grew"]
        print_table(header, growth(Path(scratch), rows))
    with tempfile.TemporaryDirectory() as scratch:
        apart(save_oversized, Path(scratch))
        files = sorted(Path(scratch).iterdir())
        print_table(["Refused after", "Message"], (apart(refusal, path) for path in files))


if __name__ == "__main__":
    main()
