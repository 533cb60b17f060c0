"""Small collections whose classes are known, and ways to review them without a browser."""

import csv
import http.client
import json
import sys
from contextlib import closing
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np
import torch

from tests.encoders.tiny import save_pictures
from torchcp import ActiveClustering
from torchcp.app.cli.main import main
from torchcp.app.inputs.collection import Collection
from torchcp.app.review import edits
from torchcp.app.review.record import Answer
from torchcp.app.review.session import Session
from torchcp.app.review.store import Store
from torchcp.io import write_table

TOPICS = ["card", "refund", "transfer", "password"]
CLASSES = np.arange(240) % 4
MARKUP = "<script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"


def features(spread=1.0):
    noise = np.random.default_rng(0).normal(size=(len(CLASSES), 6))
    return (10 * np.eye(4, 6)[CLASSES] + spread * noise).astype(np.float32)


def same_class(first, second):
    return bool(CLASSES[first] == CLASSES[second])


def write_input(folder, kind):
    if kind == "pictures":
        save_pictures(folder / "photos", [f"{row:03}.jpg" for row in range(len(CLASSES))])
        return folder / "photos"
    rows = [[f"T-{row}", f"About my {TOPICS[x]}, note {row}"] for row, x in enumerate(CLASSES)]
    rows[0][1] += MARKUP
    write_table(folder / "tickets.csv", ["id", "text"], rows)
    return folder / "tickets.csv"


def write_rows(folder, items, ids):
    """Write a sheet of some items, with ids of their ``"own"``, ``"counted"`` ones, or none."""
    texts = [f"About my {TOPICS[CLASSES[x]]}, note {x} of the day" for x in items]
    column = {"own": [f"T-{x}" for x in items], "counted": range(1, len(items) + 1)}.get(ids)
    columns = {"id": column, "text": texts} if column else {"text": texts}
    write_table(folder / "sheet.csv", list(columns), zip(*columns.values(), strict=True))
    return folder / "sheet.csv"


def reopen(source, rows, **flags):
    return open_session(source, source.with_name("answers.csv"), rows=rows, **flags)


def open_session(source, answers, spread=1.0, class_names=None, rows=None, **tables):
    """Review real files, with some ``rows`` of the features in place of their embeddings."""
    collection = Collection.read(source, **tables)
    store = Store(answers, collection)
    vectors = features(spread)[rows or slice(len(collection.items))]
    items = replace(collection.items, vectors=torch.from_numpy(vectors))
    collection = replace(collection.keeping(items.without_blanks()), class_names=class_names)
    return Session(collection, store, ActiveClustering(random_state=0))


def answer(session, count, oracle=same_class):
    for _ in range(count):
        if not session.questions():
            session.learning.settle()
        pair = session.questions()[0]
        session.answer(Answer(*pair, oracle(*pair)))


def edit(session, how, *arguments):
    return session.edit(session.version, how, lambda x: getattr(edits, how)(x, *arguments))


def fetch(address, path, body=None, **headers):
    """Send a path as it is, under the address unless it starts with /. Return status and reply."""
    parts = urlsplit(address)
    path = path if path.startswith("/") else parts.path + path
    data = json.dumps(body) if isinstance(body, dict) else body
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    with closing(http.client.HTTPConnection(parts.netloc, timeout=60)) as connection:
        connection.request("GET" if body is None else "POST", path, data, headers)
        response = connection.getresponse()
        is_json, content = response.getheader("content-type") == "application/json", response.read()
    return response.status, json.loads(content) if is_json else content


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def run_command(arguments, pipe):
    """Run the command line in a child process, and send what it prints down a pipe."""

    class Sender:
        encoding, write, flush = "utf-8", pipe.send, staticmethod(lambda: None)

    sys.stdout = sys.stderr = Sender
    sys.exit(main(arguments))
