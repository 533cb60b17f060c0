import csv

import pytest


@pytest.fixture
def file(tmp_path):
    """Return a function that saves a text and gives its path."""

    def save(text, name="t.csv", encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.fixture
def columns(tmp_path):
    """Return a function that saves columns as CSV, under a header such as ``"id,text"``."""

    def save(header, *cells, name="t.csv"):
        with (tmp_path / name).open("w", encoding="utf-8", newline="") as file:
            top = [header.split(",")] if header else []
            csv.writer(file).writerows([*top, *zip(*cells, strict=True)])
        return tmp_path / name

    return save
