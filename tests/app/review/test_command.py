"""``torchcp review`` and ``demo --review`` as processes."""

import csv
import http.client
import multiprocessing
import os
import random
import re
import signal
import sys
import threading
from contextlib import suppress
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from tests.app.review.reviews import features, fetch, rows_of, run_command, same_class
from tests.encoders.tiny import save_clip, save_pictures
from torchcp.app.cli.main import main
from torchcp.io import read_answers

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and POSIX signals")
REVIEW = "review x.npy --answers answers.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", features())


@pytest.fixture
def start():
    """Start a command, and return its process and address. Forking spares each one the imports."""
    context, started = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(["tests.app.review.reviews", "torchcp.app.review.server"])

    def start(line):
        printed, pipe = context.Pipe(duplex=False)
        process = context.Process(target=run_command, args=([*line.split(), "--no-browser"], pipe))
        process.start()
        pipe.close()
        started.append((process, printed))
        text = ""
        with suppress(EOFError):
            while "Ctrl-C" not in text:
                text += printed.recv()
        found = re.search(r"http://127\.0\.0\.1:\d+/\S+", text)
        assert found, text
        return process, found[0]

    yield start
    for process, _ in started:
        process.kill()
        process.join()


def test_no_acknowledged_answer_and_no_saved_group_is_lost_to_twenty_kills(start):
    chance, acknowledged, left = random.Random(0), set(), None
    pairs = iter(chance.sample(list(combinations(range(240), 2)), 28_000))
    for _ in range(20):
        process, address = start(REVIEW)
        assert fetch(address, "api/state")[1]["state"]["answers"] >= len(acknowledged)
        exported = csv.DictReader(fetch(address, "export/groups.csv")[1].decode().splitlines())
        assert left in (None, [row["cluster"] for row in exported])
        threading.Timer(chance.uniform(0.01, 0.2), process.kill).start()
        with suppress(OSError, http.client.HTTPException):
            for pair in pairs:
                body = {"items": pair, "same": same_class(*pair)}
                assert fetch(address, "api/answer", body)[0] == 200
                acknowledged.add((*pair, same_class(*pair)))
        process.join()
        assert process.exitcode == -signal.SIGKILL
        assert acknowledged <= set(read_answers("answers.csv", 240))
        left = [row["cluster"] for row in rows_of(Path("answers.groups.csv"))]
    assert len(acknowledged) > 20


def test_a_second_process_is_refused_and_cluster_reads_what_the_first_leaves(start, capsys):
    process, address = start(REVIEW)
    fetch(address, "api/answer", {"items": [2, 3], "same": False})
    fetch(address, "api/split", {"version": 1, "items": [0, 1], "name": "Odd ones"})
    assert main([*REVIEW.split(), "--no-browser"]) == 1
    assert "Another `torchcp review` is using answers.csv" in capsys.readouterr().err
    os.kill(process.pid, signal.SIGINT)
    process.join()
    assert process.exitcode == 0

    tables = "--constraints answers.csv --labels answers.labels.csv --previous answers.groups.csv"
    assert main(f"cluster x.npy {tables} --enforce --details --out out.csv".split()) == 0
    found, left = rows_of(Path("out.csv")), rows_of(Path("answers.groups.csv"))
    assert [row["name"] for row in found[:2]] == ["Odd ones"] * 2
    assert [row["cluster"] for row in found] == [row["cluster"] for row in left]


def test_photographs_are_encoded_and_the_exported_model_assigns(start, tmp_path):
    save_pictures(Path("photos"), [f"{row}.jpg" for row in range(12)])
    Path("photos/0 broken.jpg").write_text("no picture")
    flags = f"--encoder {save_clip(tmp_path / 'clip')} --skip-unreadable"
    _, address = start(f"review photos --answers answers.csv {flags}")
    state = fetch(address, "api/name", {"version": 0, "groups": [0], "name": "First"})[1]["state"]
    assert (state["items"], state["skipped"]) == (12, 1)
    Path("model.safetensors").write_bytes(fetch(address, "export/model.safetensors")[1])
    line = "assign model.safetensors photos --skip-unreadable --out placed.csv"
    assert main(line.split()) == 0
    assert {row["id"]: row["name"] for row in rows_of(Path("placed.csv"))}["0.jpg"] == "First"


def test_the_demo_serves_the_digits(start):
    _, address = start("demo --review")
    state = fetch(address, "api/state")[1]["state"]
    assert (state["items"], state["kind"], len(state["questions"])) == (1797, "image", 2)
    assert fetch(address, "pictures/large/1796")[1].startswith(b"\xff\xd8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("review x.npy --answers a.npy", "cannot hold a table"),
        ("review x.npy --answers bad.csv --constraints bad.csv", "would overwrite"),
        ("review x.npy --answers bad.csv", "line 2"),
        ("demo --port 8000", "Add --review"),
        ("demo --review --json", "Give one"),
    ],
)
def test_bad_input_is_named_and_left_alone(line, message, capsys):
    Path("bad.csv").write_text(bad := "first,second,link\n0,999,must\n")
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
    assert Path("bad.csv").read_text() == bad
