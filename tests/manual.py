"""Running the manual's shell examples, on generated files under the names that they use."""

import os
import shlex
from pathlib import Path

import numpy as np
import scipy.io

from tests.encoders.tiny import save_pictures
from torchcp.app.cli.main import build_parser, main
from torchcp.io import write_table

KINDS = ["cat", "dog", "bus"] * 6
NAMES = [f"{kind}/{row}.jpg" for row, kind in enumerate(KINDS)]
CAPTIONS = [f"a {kind}, number {row}" for row, kind in enumerate(KINDS)]
# They wait for a person, or train for minutes. Tests of their own run them on tiny data.
ONLY_PARSED = {"review", "--review", "fit", "validate", "test", "predict"}
BENCHMARKS = {"wikipedia": "wikipedia", "pascal": "pascal_sentences"}
OUTPUTS = {"out", "report", "save", "answers", "folders", "curves"}
_scored = []  # A benchmark takes seconds, and several pages show the same command.


def write_examples(folder):
    for name in ("photos", "new_photos", "captioned_photos", "pascal_sentences"):
        for path, caption in zip(save_pictures(folder / name, NAMES), CAPTIONS, strict=True):
            if name not in ("photos", "new_photos"):
                path.with_suffix(".txt").write_text(caption)
    save_pictures(folder, ["holiday.jpg"])
    for name in ("queries.txt", "typical.txt", "names.txt"):
        (folder / name).write_text("a cat\na dog\na bus\n")
    pairs = [(NAMES[0], NAMES[3], "must"), (NAMES[0], NAMES[1], "cannot")]
    for name in ("pairs.xlsx", "pairs.csv"):
        write_table(folder / name, ["first", "second", "link"], pairs)
    write_table(folder / "captions.csv", ["id", "text"], enumerate(CAPTIONS))
    rows = zip((f"photos/{name}" for name in NAMES), CAPTIONS, KINDS, strict=True)
    write_table(folder / "catalogue.csv", ["image", "text", "label"], rows)
    tickets = [
        (row + 1, "2024-03-01", text, KINDS[row] if row < 3 else "")
        for row, text in enumerate(CAPTIONS)
    ]
    for name in ("tickets.xlsx", "new_tickets.xlsx"):
        write_table(folder / name, ["Ticket No", "Date", "Message", "Category"], tickets)
    random = np.random.default_rng(0)
    arrays = {name: random.normal(size=(18, 4)) for name in ("I_tr", "T_tr", "I_te", "T_te")}
    scipy.io.savemat(folder / "d.mat", arrays | dict.fromkeys(("L_tr", "L_te"), np.arange(18) % 3))
    np.save(folder / "mine.npy", arrays["I_te"] @ arrays["T_te"].T)
    for name in ("train.csv", "test.csv"):
        write_table(folder / name, ["id", "label"], enumerate(KINDS))


def commands(block):
    """Yield the arguments of each line that calls ``torchcp``."""
    for line in block.replace("\\\n", " ").splitlines():
        if line.startswith("torchcp "):
            yield [os.path.expandvars(word) for word in shlex.split(line, comments=True)[1:]]


def run_block(block):
    """Parse every command, run those whose files are at hand, and return the files that are not."""
    missing = set()
    for words in commands(block):
        given = vars(build_parser().parse_args(words))
        if ONLY_PARSED & {words[0], *(word for word in words if word.startswith("--"))}:
            continue
        lacking = {str(path) for path in _inputs(given) if not _exists(path)}
        missing |= lacking
        if not lacking and words not in _scored:
            assert main(words) == 0, shlex.join(words)
            if given.get("collection") in BENCHMARKS:
                _scored.append(words)
    return missing


def _inputs(given):
    if name := given.get("collection"):
        data = Path(os.environ["TORCHCP_DATA"])
        yield data / BENCHMARKS[name] if name in BENCHMARKS else Path(name)
    for key, value in given.items():
        values = value if isinstance(value, list) else [value]
        yield from (each for each in values if isinstance(each, Path) and key not in OUTPUTS)


def _exists(path):
    return path.exists() or Path(str(path).rpartition(":")[0] or path).exists()
