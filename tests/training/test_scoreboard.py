"""The scoreboard: what it draws, what it keeps, and what it prints."""

import numpy as np
import pytest

from training.accuracy.clustering.problems import load
from training.accuracy.clustering.scoreboard import runs
from training.accuracy.clustering.scoreboard.cells import KINDS, Cell
from training.accuracy.clustering.scoreboard.peers import PEERS
from training.accuracy.clustering.scoreboard.runs import Score
from training.accuracy.clustering.scoreboard.tables import print_board


@pytest.mark.parametrize(
    ("kind", "counts"), [("1-label", [1] * 3), ("3-labels", [3] * 3), ("some-classes", [3])]
)
def test_labels_are_true_and_as_many_as_their_kind_says(kind, counts):
    wine = load("Wine")
    labels = KINDS[kind](wine, 0)["partial_labels"]
    assert np.unique(labels[labels >= 0], return_counts=True)[1].tolist() == counts
    np.testing.assert_array_equal(labels[labels >= 0], wine.labels[labels >= 0])


def test_a_second_run_reads_the_first(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "FOLDER", tmp_path)
    cell = Cell("uci", "Wine", "random-pairs", "given")
    first, second = (runs.score(None, [cell], 2, 1)[cell] for _ in range(2))
    assert (first.ari > 0.9).all()
    np.testing.assert_array_equal(second.seconds, first.seconds)


def test_the_means_the_harm_and_the_cells_that_moved_are_printed(capsys):
    def board(*aris):
        cells = [Cell("group", x, kind, "given") for x in "ab" for kind in ("nothing", "1-label")]
        return {x: Score(np.array([ari]), np.ones(1)) for x, ari in zip(cells, aris, strict=True)}

    print_board(board(0.8, 0.6, 0.5, 0.52), board(0.8, 0.9, 0.5, 0.5))
    printed = capsys.readouterr().out
    assert "| given | 1-label | 0.560 (-0.140) |" in printed
    assert "| given | 1-label | 50% from 100% |" in printed
    assert printed.endswith("---|\n| a | 1-label | given | 0.900 | 0.600 | -0.300 |\n")


@pytest.mark.parametrize("name", PEERS)
def test_every_peer_beats_chance_on_the_wines(name):
    assert load("Wine").ari(PEERS[name](load("Wine"), 0)) > 0.3
