import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from safetensors.torch import load_file

from tests.encoders.tiny import save_clip, save_pictures
from torchcp.app.cli.main import main
from torchcp.encoders import embed, embed_with_report
from torchcp.io import read_features
from torchcp.runtime.files import cache_folder

NAMES = ["=a.png", "b/c, d.JPG", "e.png"]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return save_clip(tmp_path_factory.mktemp("clip"))


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return save_pictures(tmp_path / "photos", NAMES)


@pytest.fixture
def run(clip, photos):
    return lambda line: main(["embed", *line.split(), "--encoder", clip])


def test_a_folder_is_embedded_once_into_any_format(run, clip, photos, capsys):
    expected = embed(photos, clip, cache=False)
    for out, encoded in (("a.npz", 3), ("a.csv", 0), ("a.NPY", 0)):
        assert run(f"photos --out {out} --json") == 0
        assert json.loads(capsys.readouterr().out)["encoded"] == encoded
        ids, values = read_features(out)
        assert ids == (None if out == "a.NPY" else NAMES)
        np.testing.assert_allclose(values, expected, atol=1e-6)
    assert np.load("a.npz")["embeddings"].dtype == np.float32


@pytest.mark.parametrize(
    ("source", "files", "ids"),
    [
        ("t.txt", {"t.txt": "a cat\r\n\r\na dog\r\n"}, ["0", "1"]),
        ("t.csv", {"t.csv": "id;text\n007;a cat\nx;a dog\n"}, ["007", "x"]),
        (". --modality text", {"p.txt": "a\ncat", "q.txt": "a dog"}, ["p.txt", "q.txt"]),
    ],
)
def test_texts_come_as_lines_a_table_or_a_folder(run, clip, tmp_path, source, files, ids):
    for name, content in files.items():
        (tmp_path / name).write_text(content, encoding="utf-16")
    assert run(f"{source} --out a.npz --no-cache") == 0
    saved = np.load("a.npz")
    assert saved["ids"].tolist() == ids
    expected = embed(["a cat", "a dog"], clip, modality="text")
    np.testing.assert_allclose(saved["embeddings"], expected, atol=1e-6)


def test_an_unreadable_image_stops_the_run_or_is_listed(run, clip, photos, tmp_path, capsys):
    photos[1].write_text("damaged")
    assert run("photos --out a.npz") == 1
    assert "c, d.JPG" in capsys.readouterr().err
    assert not (tmp_path / "a.npz").exists()
    assert run("photos --out a.npz --skip-unreadable") == 0
    assert "c, d.JPG" in capsys.readouterr().err
    assert np.load("a.npz")["ids"].tolist() == NAMES[::2]
    np.testing.assert_allclose(np.load("a.npz")["embeddings"], embed(photos[::2], clip))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent --out a.npz", "absent"),
        ("empty --out a.npz", "no images"),
        ("n.csv --out a.npz", "holds numbers"),
        ("n.csv --out n.csv", "overwrite"),
        ("photos --out n.csv/a.npz", "cannot be written"),
        ("photos --out a.pkl", ".npz"),
        ("photos --out a.npy --skip-unreadable", "no ids"),
        ("photos --out a.npz --batch-size 0", "batch_size"),
    ],
)
def test_bad_input_gets_advice(run, tmp_path, capsys, line, message):
    (tmp_path / "empty").mkdir()
    (tmp_path / "n.csv").write_text("1.5,2\n3,4\n")
    assert run(line) == 1
    assert message in capsys.readouterr().err


def test_torchrun_shares_the_encoding_and_one_rank_writes(clip, photos):
    photos[2].write_text("damaged")  # In the second rank's share.
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address = f"--master-addr 127.0.0.1 --master-port {port}"
    launch = f"-m torch.distributed.run --nproc-per-node 2 {address}"
    command = "-m torchcp embed photos --out a.npz --skip-unreadable --json --encoder"
    done = subprocess.run(
        [sys.executable, *launch.split(), *command.split(), clip],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    alone = embed_with_report(photos, clip, cache=False, skip_unreadable=True)
    summary = json.loads(done.stdout)
    assert (summary["encoded"], summary["skipped"]) == (2, {NAMES[2]: alone.skipped[2]})
    assert done.stderr.count("Skipped") == 1
    np.testing.assert_allclose(np.load("a.npz")["embeddings"], alone.embeddings, atol=1e-5)
    shards = [load_file(path)["keys"] for path in cache_folder().rglob("*.safetensors")]
    assert [len(keys) for keys in shards] == [1, 1]
