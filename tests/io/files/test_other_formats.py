"""JSON, JSON Lines, Parquet, torch's files and HEIC, in and out; their limits, and memory."""

import csv
import datetime
import json
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pillow_heif
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image

from tests.encoders.tiny import picture
from torchcp.encoders.images import list_images, read_image
from torchcp.io import (
    read_features,
    read_labels,
    read_pairs,
    read_sheet,
    read_texts,
    write_table,
)
from torchcp.io.files import limits

IDS, TEXTS = ["007", "NA", "c"], ["A dog, asleep", "Déjà vu\u2028again", "=1+1"]
RECORDS = [{"id": name, "text": text} for name, text in zip(IDS, TEXTS, strict=True)]
X = [[0.5, 1.0], [2.0, -3.0], [4.0, 0.25]]


def by_id(values):
    return dict(zip(IDS, values, strict=True))


@pytest.mark.parametrize(
    "document",
    [
        RECORDS,
        {"count": 3, "tickets": RECORDS},
        {"id": IDS, "text": TEXTS},
        {"id": dict(enumerate(IDS)), "text": dict(enumerate(TEXTS))},
        {"text": by_id(TEXTS)},
        {"columns": ["text"], "index": IDS, "data": [[text] for text in TEXTS]},
        by_id(TEXTS),
        by_id([{"text": text} for text in TEXTS]),
        [["id", "text"], *zip(IDS, TEXTS, strict=True)],
        [{"id": r["id"], "tags": ["x"], "fields": {"message": r["text"]}} for r in RECORDS],
    ],
)
@pytest.mark.parametrize("indent", [None, 2])
def test_layouts_of_json(file, document, indent):
    text = json.dumps(document, indent=indent, ensure_ascii=False)
    assert read_sheet(file(text, "t.json")).texts == TEXTS
    assert read_texts(file(text, "t.json", "utf-16")).ids == IDS


@pytest.mark.parametrize("name", ["t.jsonl", "t.ndjson", "t.json", "t"])
def test_json_lines(file, name):
    lines = "\r\n\r\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS)
    assert read_texts(file(lines, name, "utf-8-sig")) == (IDS, TEXTS)


@pytest.mark.parametrize(
    ("document", "ids"),
    [
        (X, None),
        (by_id(X), IDS),
        ({"ids": IDS, "embeddings": X}, IDS),
        ([{"id": name, "u": u, "v": v} for name, (u, v) in by_id(X).items()], IDS),
        ([record | {"embedding": x} for record, x in zip(RECORDS, X, strict=True)], IDS),
    ],
)
def test_features_in_json(file, document, ids):
    sheet = read_sheet(file(json.dumps(document), "t.json"))
    assert (sheet.ids, sheet.values.tolist()) == (ids, X)


def test_lists_of_numbers_in_csv(columns):
    sheet = read_sheet(columns("id,text,embedding", IDS, TEXTS, X))
    assert (sheet.ids, sheet.values.tolist()) == (IDS, X)


def test_labels_and_pairs_in_json(file):
    for labels in (["cat", None, "dog"], {"c": "dog", "007": "cat"}):
        assert read_labels(file(json.dumps(labels), "t.json"), IDS) == ["cat", None, "dog"]
    records = [{"a": 0, "b": 1, "link": True}, {"a": 1, "b": 2, "link": False}]
    for document in (records, {"must_link": [[0, 1]], "cannot_link": [[1, 2]]}):
        pairs = read_pairs(file(json.dumps(document), "t.json"), 3)
        assert (pairs.must_link.tolist(), pairs.cannot_link.tolist()) == ([[0, 1]], [[1, 2]])


def test_csv_under_the_name_of_json_is_still_read(file):
    assert read_labels(file("id,cluster\nc,4\n", "o.json"), IDS) == [None, None, "4"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"text": "a b"}\n{"text": "c', "line 2, character 10: this is not valid JSON"),
        ('[{"text": "a b"},\n]', "line 2, character 1: this is not valid JSON"),
        ("[]", "is empty"),
        ("[" * 100_000, "nested too deeply"),
        ('[{"x": [1, 2]}, {"x": [1]}]', "record 2: column 'x' holds 1 numbers, and 2 on record 1"),
        ('[{"x": [1, 2]}, {"x": [1, NaN]}]', "record 2: column 'x' is not a list of finite"),
        ('{"id": ["a"], "text": ["b", "c"]}', "unequal lengths"),
    ],
    ids=range(7),
)
def test_faulty_json_is_refused_by_place(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_sheet(file(text, "t.json"))


@pytest.mark.parametrize(
    "columns",
    [
        {"u": pa.array([x[0] for x in X], pa.float32()), "v": [x[1] for x in X]},
        {"text": TEXTS, "embedding": X},
        {"vector": pa.array(X, pa.list_(pa.float32(), 2))},
        {"vector": pa.array(X, pa.large_list(pa.float32()))},
        {"point": [{"u": u, "v": v} for u, v in X]},
    ],
)
def test_features_in_parquet(tmp_path, columns):
    table = pa.table(columns | {"__index_level_0__": IDS})
    pq.write_table(table, tmp_path / "x.parquet", row_group_size=2)
    sheet = read_sheet(tmp_path / "x.parquet")
    assert (sheet.ids, sheet.values.tolist()) == (IDS, X)


def test_texts_in_parquet_beside_any_other_column(tmp_path):
    others = {
        "sent": pa.array([1, None, 3], pa.timestamp("ns", "UTC")),
        "scan": [b"\xff", None, b""],
        "label": pa.array(["cat", None, None]).dictionary_encode(),
        "seen": [[datetime.date(2024, 3, 1)], [], None],
    }
    pq.write_table(pa.table({"id": IDS, "text": TEXTS} | others), path := tmp_path / "t.parquet")
    sheet = read_sheet(path)
    assert (sheet.ids, sheet.texts, sheet.labels) == (IDS, TEXTS, ["cat", None, None])
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged Parquet"):
        read_sheet(path)


@pytest.mark.parametrize(
    ("saved", "ids"),
    [
        (torch.tensor(X, requires_grad=True), None),
        (torch.tensor(X).bfloat16().to_sparse(), None),
        (list(torch.tensor(X)), None),
        ((torch.tensor(X), torch.tensor([0, 1, 1])), None),
        ({"embeddings": torch.tensor(X), "paths": IDS, "epoch": 3}, IDS),
        (by_id(torch.tensor(X)[:, None]), IDS),
    ],
)
def test_features_that_torch_saved(tmp_path, saved, ids):
    torch.save(saved, tmp_path / "x.pt")
    features = read_features(tmp_path / "x.pt")
    assert (features.ids, features.values.tolist()) == (ids, X)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ({"x": torch.tensor(X), "share": Fraction(1, 2)}, "Python objects"),
        (torch.nn.Linear(2, 2), "Python objects"),
        (torch.zeros(1).expand(100_000, 100_000), "40,000 MB.*limit"),
        ("a string", "holds nothing"),
    ],
)
def test_what_else_torch_saved_is_refused(tmp_path, saved, message):
    torch.save(saved, tmp_path / "x.pt")
    with pytest.raises(ValueError, match=message):
        read_features(tmp_path / "x.pt")


def test_a_photograph_from_a_phone_is_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    sideways = picture(0).resize((128, 96)).rotate(90, expand=True)
    pillow_heif.from_pillow(sideways).save(tmp_path / "IMG_1.HEIC", quality=95, exif=exif.tobytes())
    (tmp_path / "copy").write_bytes((tmp_path / "IMG_1.HEIC").read_bytes())
    assert list_images(tmp_path) == ["IMG_1.HEIC", "copy"]
    difference = np.asarray(read_image(tmp_path / "copy"), float) - picture(0).resize((128, 96))
    assert np.abs(difference).mean() < 4


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    write_table(tmp_path / "t.parquet", ["id"], [["a"]])
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0")
    Image.init()
    monkeypatch.delitem(Image.OPEN, "HEIF", raising=False)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ValueError, match=r"a.heic.*\[heic\]"):
        read_image(tmp_path / "a.heic")
    with pytest.raises(ImportError, match=r"Reading .*\[parquet\]"):
        read_sheet(tmp_path / "t.parquet")
    with pytest.raises(ImportError, match=r"Writing .*\[parquet\]"):
        write_table(tmp_path / "t.parquet", ["id"], [])


@pytest.mark.parametrize(
    ("suffix", "load"),
    [
        (".json", lambda path: json.loads(path.read_text())),
        (".JSONL", lambda path: list(map(json.loads, path.read_text().splitlines()))),
        (".parquet", lambda path: pq.read_table(path).to_pylist()),
    ],
)
def test_a_table_is_written_in_the_format_of_its_name(tmp_path, suffix, load):
    rows = [("007", np.int64(1), np.float32(0.1)), ("=1+1", None, float("nan"))]
    write_table(tmp_path / f"o{suffix}", ["id", "cluster", "score"], iter(rows))
    assert load(tmp_path / f"o{suffix}") == [
        {"id": "007", "cluster": 1, "score": 0.1},
        {"id": "=1+1", "cluster": None, "score": None},
    ]


def test_another_formats_name_is_refused_and_an_unknown_one_gets_csv(tmp_path):
    for name in ("o.npz", "o.XLS", "o.csv.gz"):
        with pytest.raises(ValueError, match=r"cannot hold a table.*\.xlsx"):
            write_table(tmp_path / name, ["id"], [["a"]])
    assert not list(tmp_path.iterdir())
    write_table(tmp_path / "o.txt", ["id", "cluster"], [["a", None]])
    assert list(csv.reader((tmp_path / "o.txt").read_text().split())) == [
        ["id", "cluster"],
        ["a", ""],
    ]


def test_a_text_too_long_for_a_workbook_is_not_cut(tmp_path):
    write_table(path := tmp_path / "o.xlsx", ["text"], [["short"]])
    with pytest.raises(ValueError, match="Row 2 has a text of more than 32,767"):
        write_table(path, ["text"], [["x" * 40_000]])
    assert read_texts(path).texts == ["short"]


def test_a_small_file_that_unpacks_past_the_limit_is_refused(tmp_path, file, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 100_000)
    pq.write_table(pa.table({"x": np.zeros(100_001)}), tmp_path / "x.parquet")
    scattered = file(json.dumps([{f"key {at}": at} for at in range(2000)]), "t.json")
    for path in (tmp_path / "x.parquet", scattered):
        with pytest.raises(ValueError, match=r"limit .* 100,000 cells"):
            read_sheet(path)


def test_a_text_that_parquet_stores_once_counts_in_every_row(tmp_path):
    repeated = pa.DictionaryArray.from_arrays([0] * 1000, ["word " * 200_000])
    pq.write_table(pa.table({"text": repeated}), tmp_path / "t.parquet", store_schema=False)
    with pytest.raises(ValueError, match=r"holds 1,000 MB.*limit"):
        read_sheet(tmp_path / "t.parquet")


READ_WITH_LITTLE_MEMORY = """
import resource, sys, psutil, torch
from torchcp.io import read_sheet

cap = psutil.Process().memory_info().vms + 25_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        read_sheet(path)
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_too_little_memory_is_called_that(tmp_path, file):
    paths = [tmp_path / name for name in ("large.npy", "small.npy", "x.pt")]
    np.save(paths[0], np.zeros((1000, 5000)))
    np.save(paths[1], np.zeros((1000, 3500)))
    torch.save(torch.zeros(1000, 7000), paths[2])
    paths += [file("0.5,1.5,2.5\n" * 200_000), file(json.dumps([[0.5] * 4] * 200_000), "t.json")]
    command = [sys.executable, "-c", READ_WITH_LITTLE_MEMORY, *paths]
    run = subprocess.run(command, capture_output=True, text=True)
    for path, line in zip(paths, run.stdout.splitlines(), strict=True):
        assert f"too little memory for {path}" in line
        assert "MB" in line


def test_an_index_that_pandas_stores_as_a_range_is_the_ids(tmp_path):
    index = {"kind": "range", "name": "Ticket No", "start": 5, "stop": 8, "step": 1}
    table = pa.table({"text": TEXTS}, metadata={"pandas": json.dumps({"index_columns": [index]})})
    pq.write_table(table, tmp_path / "t.parquet")
    assert read_texts(tmp_path / "t.parquet") == (["5", "6", "7"], TEXTS)


@pytest.mark.parametrize("shape", [(6,), (2, 3)])
def test_a_column_of_tensors_in_parquet_holds_the_features(tmp_path, shape):
    values = np.arange(24, dtype=np.float32).reshape(4, 6)
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(values.reshape(4, *shape))
    pq.write_table(pa.table({"id": list("abcd"), "x": tensors}), path := tmp_path / "t.parquet")
    assert read_sheet(path).values.tolist() == values.tolist()
