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

import lxml.html
import numpy as np
import openpyxl
import pillow_heif
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import torch
import xlwt
from PIL import Image
from python_calamine import CalamineWorkbook

from torchcp.app.corrections.details import write_details
from torchcp.encoders.images import read_image
from torchcp.io import read_sheet, write_table
from torchcp.io.files import limits
from torchcp.runtime import file_sizes
from training.common.tables import print_table
from training.common.timing import timed

WIDTH = 128
PAGE = '<div dir="ltr"><p style="font-size:11pt"><span>{}</span></p><p>&nbsp;</p></div>'
MEMORY_CAP = 200_000_000  # Beyond what the imports take.


class Case(NamedTuple):
    name: str
    file: str
    save: Callable[[Path, int], None]
    peer: Callable[[Path], object]
    read: Callable[[Path], object] = read_sheet
    scale: float = 1


def tickets(rows: int, page: str = "{}") -> list[tuple[Any, ...]]:
    random = np.random.default_rng(0)
    words = ["".join(word) for word in random.choice(list("abcdefghij"), (500, 5))]
    messages = (" ".join(words[at] for at in row) for row in random.integers(0, 500, (rows, 12)))
    cells = (
        (1000 + at, "2024-03-01", words[at % 500], page.format(text))
        for at, text in enumerate(messages)
    )
    return [("Ticket No", "Date", "Customer", "Message"), *cells]


def save_tickets(path: Path, rows: int, page: str = "{}") -> None:
    header, *cells = tickets(rows, page)
    write_table(path, header, cells)


def save_xls(path: Path, rows: int) -> None:
    sheet = (book := xlwt.Workbook()).add_sheet("Tickets")
    for at, row in enumerate(tickets(rows)):
        for column, value in enumerate(row):
            sheet.write(at, column, value)
    book.save(path)


def save_ods(path: Path, rows: int, repeat: int = 1) -> None:
    cell = (
        f'<table:table-cell office:value-type="string" table:number-columns-repeated="{repeat}">'
        "<text:p>{}</text:p></table:table-cell>"
    )
    row = f'<table:table-row table:number-rows-repeated="{repeat}">{{}}</table:table-row>'
    body = "".join(row.format("".join(map(cell.format, cells))) for cells in tickets(rows))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Tickets">{body}</table:table>')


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


def load_with_calamine(path: Path) -> list[Any]:
    return CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()


def load_html(path: Path) -> list[str]:
    return [lxml.html.fromstring(row[-1]).text_content() for row in csv.reader(path.open())]


def add_columns(path: Path) -> None:
    sheet = read_sheet(path)
    added = {name: [value] * len(sheet) for name, value in (("cluster", 0), ("name", "a name"))}
    write_details(path.with_stem("out"), sheet, added)


def save_again(path: Path) -> None:
    openpyxl.load_workbook(path).save(path.with_stem("out"))


CASES = [
    Case("CSV, tickets", "t.csv", save_tickets, lambda p: list(csv.reader(p.open()))),
    Case("CSV, tickets in HTML", "h.csv", partial(save_tickets, page=PAGE), load_html, scale=0.25),
    Case("`.xlsx`, tickets", "t.xlsx", save_tickets, load_workbook, scale=0.25),
    Case("`.xlsx`, read and added to", "t.xlsx", save_tickets, save_again, add_columns, 0.1),
    Case("`.ods`, tickets", "t.ods", save_ods, load_with_calamine, scale=0.25),
    Case("`.xls`, tickets", "t.xls", save_xls, load_with_calamine, scale=0.25),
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


def timed_with_children(work: Callable[[], Any]) -> tuple[float, Any]:
    """Count the CPU time of the process that reads .ods and .xls too."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds, result = timed(work, cpu=True)
    return seconds + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, result


def cost(case: int, path: Path, of_peer: bool) -> tuple[float, float]:
    """Return the CPU seconds and the peak megabytes of reading a file."""
    read = CASES[case].peer if of_peer else CASES[case].read
    read(path.with_stem("tiny"))  # Loads the code, which is not the file's cost.
    before = psutil.Process().memory_info().rss
    seconds, _ = timed_with_children(lambda: read(path))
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
            file.truncate(file_sizes.MAX_TEXT_BYTES + 1_000_000)
    with zipfile.ZipFile(folder / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(limits.MAX_WORKBOOK_BYTES + 1_000_000))
    save_ods(folder / "repeated.ods", 1, repeat=4000)
    sheet = (book := xlwt.Workbook()).add_sheet("Corners")
    for row, column in ((0, 0), (65_535, 255)):
        sheet.write(row, column, "word")
    book.save(folder / "corners.xls")
    pages = {"deep": "<b>" * 1_000_000, "long": "<p>" + "a" * limits.MAX_HTML_CHARACTERS}
    for name, page in pages.items():
        write_table(folder / f"{name}.csv", ["id", "text"], [(1, "A dog"), (2, page)])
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
    seconds, message = timed_with_children(attempt)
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
