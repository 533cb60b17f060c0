"""The walk-through prints what its page shows, and typed names teach."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.manual import commands
from tests.test_docs import blocks
from torchcp.app.cli.main import main

PAGE = Path(__file__).resolve().parents[3] / "docs" / "walkthrough.md"
NUMBER = re.compile(r"\d+")
GROUP = re.compile(r"(?m)^ +(\d+)  cluster \d+ \((.*)\)\n")


def assert_alike(printed, shown):
    """Allow for another processor, whose sums move a few tickets and renumber the groups."""
    prose, shown_prose = GROUP.sub("group\n", printed), GROUP.sub("group\n", shown)
    assert NUMBER.sub("0", prose).split() == NUMBER.sub("0", shown_prose).split()
    counts, shown_counts = (list(map(int, NUMBER.findall(x))) for x in (prose, shown_prose))
    assert counts == pytest.approx(shown_counts, rel=0.15, abs=2), printed

    groups, shown_groups = GROUP.findall(printed), GROUP.findall(shown)
    sizes, shown_sizes = ([int(size) for size, _ in x] for x in (groups, shown_groups))
    assert sizes == pytest.approx(shown_sizes, rel=0.3, abs=2), printed
    words = {word for _, name in groups for word in name.split(", ")}
    assert np.mean([name.split(", ")[0] in words for _, name in shown_groups]) >= 0.5, printed


def read(path):
    header, *rows = openpyxl.load_workbook(path).active.values
    return {name: np.array(column) for name, *column in zip(header, *rows, strict=True)}


def test_the_walkthrough(real_data, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCHCP_DATA", str(real_data("banking77").parent))
    monkeypatch.chdir(tmp_path)
    namespace, printed = {}, []
    for language, code, _ in blocks(PAGE):
        if language == "python":
            exec(code, namespace)
        for words in commands(code):
            assert main(words) == 0
            printed.append(capsys.readouterr().out)
    shown = re.findall(r"(?s)```text\n(.*?)```", PAGE.read_text(encoding="utf-8"))
    for each in zip(printed, shown, strict=True):
        assert_alike(*each)

    first, final, placed = map(read, ("groups.xlsx", "final.xlsx", "placed.xlsx"))
    old, new = np.split(np.array(namespace["intents"]), [400])
    assert all((first[name] == cells).all() for name, cells in read("tickets.xlsx").items())
    assert (final["name"][:80] == old[:80]).mean() >= 0.95
    assert (final["name"][80:] == old[80:]).sum() >= 135
    assert adjusted_rand_score(old, final["name"]) >= 0.45
    homes = [set(old[final["cluster"] == number]) for number in placed["cluster"]]
    assert np.mean([intent in home for intent, home in zip(new, homes, strict=True)]) >= 0.7
