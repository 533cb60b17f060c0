"""Stopping a review, and starting it again."""

import csv
from itertools import compress

import numpy as np
import pytest
import torch

from tests.app.review.reviews import CLASSES, TOPICS, answer, edit, open_session
from torchcp.app.review.downloads import export
from torchcp.app.review.record import Answer
from torchcp.io import write_table
from torchcp.io.collection.items import Items


def keep_lines(path, count):
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[: count + 1]))
    return "".join(lines)


@pytest.mark.parametrize("name", ["answers.csv", "answers.xlsx", "answers.jsonl"])
def test_a_review_resumes_with_the_same_export(source, tmp_path, name):
    with open_session(source, tmp_path / name, 3.5) as first:
        answer(first, 30)
        edit(first, "merge", list(first.learning.settle().members)[:2])
        edit(first, "split", [6, 10], "=1+1")
        edit(first, "name", first.learning.groups.numbers[3], "Größe, “large”")
        edit(first, "check", first.learning.groups.numbers[2], True)
        answer(first, 7)
        first.answer(Answer(15, 18, None))
        left = export(first, "groups.csv")
    with open_session(source, tmp_path / name, 3.5) as second:
        assert export(second, "groups.csv") == left
        assert list(second.record.answers.values()) == list(first.record.answers.values())
        assert second.record.labels == first.record.labels
        assert second.learning.groups.checked.tolist() == first.learning.groups.checked.tolist()
        table = csv.DictReader(left.decode().splitlines())
        sure = [float(row["confidence"]) == 1 for row in table]
        assert all(compress(sure, second.learning.groups.checked))
        assert second.undo(0) == "answer"
        assert second.questions()[0] == (15, 18)


def test_the_two_columns_of_version_0_2_resume_exactly(source, answers, tmp_path):
    left, table = (3 * CLASSES + 1).tolist(), tmp_path / "answers.groups.csv"
    answers.write_text("first,second,link\nT-1,T-5,must\n")
    write_table(table, ["id", "cluster"], [(f"T-{row}", x) for row, x in enumerate(left)])
    with open_session(source, answers, 3.5) as resumed:
        assert resumed.learning.settle().numbers.tolist() == left
    table.unlink()
    with open_session(source, answers, 3.5) as anew:
        assert len(set(zip(anew.learning.groups.numbers, left, strict=True))) > 4


@pytest.mark.parametrize(
    ("text", "message"),
    [("id,cluster\nT-0,1\nT-1,x\n", "line 3: 'x' is no"), ("id,note\nT-0,a\n", "other columns")],
)
def test_groups_that_do_not_read_are_named_and_left_alone(source, answers, text, message):
    (table := answers.with_name("answers.groups.csv")).write_text(text)
    answers.write_text("first,second,link\nT-1,T-5,must\n")
    with pytest.raises(ValueError, match=message):
        open_session(source, answers)
    assert table.read_text() == text


def test_new_items_are_placed_and_the_old_ones_stay(source, answers):
    whole = keep_lines(source, 200)
    with open_session(source, answers) as first:
        edit(first, "move", [1, 5], 0)
        edit(first, "check", 0, True)
    source.write_text(whole)
    with open_session(source, answers) as second:
        groups = second.learning.groups
    assert groups.numbers.tolist() == [*first.learning.groups.numbers, *CLASSES[200:]]
    assert np.flatnonzero(groups.checked).tolist() == [0, 1, 4, 5, *range(8, 200, 4)]


def test_new_items_unlike_all_old_ones_get_a_group_of_their_own(source, answers, tmp_path):
    old = [(f"T-{row}", x, 1, "yes") for row, x in enumerate(CLASSES) if x < 3]
    write_table(tmp_path / "answers.groups.csv", ["id", "cluster", "confidence", "checked"], old)
    with open_session(source, answers) as session:
        assert session.learning.groups.numbers.tolist() == CLASSES.tolist()


def test_a_label_that_comes_with_the_input_moves_its_item_alone(source, answers, tmp_path):
    with open_session(source, answers) as first:
        edit(first, "name", 0, "Cards")
    write_table(tmp_path / "more.csv", ["id", "label"], [("T-1", "Cards"), ("T-2", "Other")])
    with open_session(source, answers, labels=tmp_path / "more.csv") as second:
        groups = second.learning.groups
    assert [groups.names[x] for x in groups.numbers[:3]] == ["Cards", "Cards", "Other"]
    assert groups.numbers[3:].tolist() == CLASSES[3:].tolist()


def test_class_names_name_the_groups_and_the_user_s_edits_win(source, answers):
    names = Items([x.title() for x in TOPICS], vectors=torch.eye(4, 6))
    with open_session(source, answers, 2.5, names) as first:
        groups = first.learning.groups
        taken = np.array([groups.names[x] for x in groups.numbers])
        assert (taken == np.array(names.ids)[CLASSES]).mean() > 0.9
        edit(first, "name", groups.numbers[0], "Plastic")
        edit(first, "split", [1, 5], "Fifth")
        edit(first, "merge", groups.numbers[[2, 3]].tolist())
        answer(first, 10)
        left = export(first, "groups.csv")
        assert {"Plastic", "Fifth", "Refund"} < set(first.learning.groups.names.values())
    with open_session(source, answers, 2.5, names) as second:
        assert export(second, "groups.csv") == left


def test_a_review_without_work_is_fitted_anew(source, tmp_path):
    for name in ["answers.csv", "a.xlsx", "b.json", "c.jsonl"]:
        with open_session(source, tmp_path / name, 5.0):
            pass
        with open_session(source, tmp_path / name) as session:
            assert session.learning.groups.numbers.tolist() == CLASSES.tolist()


def test_ids_that_look_like_other_things_read_back(tmp_path, answers):
    ids = ["first", "second", "must", "1", "-1", "007", "7", "=A1", "a,b", "?", "id", "label"]
    rows = [[name, "Some words"] for name in [*ids, *map("x{}".format, range(240 - len(ids)))]]
    write_table(tmp_path / "odd.csv", ["key", "text"], rows)
    columns = {"id_column": "key", "text_column": "text"}
    with open_session(tmp_path / "odd.csv", answers, **columns) as first:
        for row in range(len(ids)):
            first.answer(Answer(row, row + 1, True))
        edit(first, "split", list(range(len(ids) + 1)), "Odd")
        edit(first, "check", first.learning.groups.numbers[0], True)
    with open_session(tmp_path / "odd.csv", answers, **columns) as second:
        assert second.record.answers == first.record.answers
        assert second.record.labels == first.record.labels
        assert second.learning.groups.checked[: len(ids)].all()


def test_what_was_said_of_an_item_that_is_left_out_is_kept(source, answers):
    with open_session(source, answers) as session:
        session.answer(Answer(5, 9, True))
        edit(session, "check", 1, True)
    whole = source.read_text()
    source.write_text(whole.replace('About my refund, note 5"', '"'))
    with pytest.warns(match="empty"), open_session(source, answers) as session:
        session.answer(Answer(4, 5, False))
    assert answers.read_text() == "first,second,link\nT-5,T-9,must\nT-4,T-6,cannot\n"
    source.write_text(whole)
    with open_session(source, answers) as session:
        assert session.learning.groups.is_checked(1)


def test_items_may_leave_the_input_and_come_back(source, answers):
    with open_session(source, answers) as first:
        first.answer(Answer(3, 239, True))
        edit(first, "move", [238], 0)
        edit(first, "check", 0, True)
    whole = keep_lines(source, 200)
    with pytest.warns(match="lacks 40 of"):
        second = open_session(source, answers)
    with second:
        assert second.learning.groups.numbers.tolist() == CLASSES[:200].tolist()
        edit(second, "name", 1, "Refunds")
        second.answer(Answer(1, 5, True))
    source.write_text(whole)
    with open_session(source, answers) as third:
        assert (third.record.labels[238], len(third.record.answers)) == (
            first.record.labels[238],
            2,
        )
        assert third.learning.groups.checked.tolist() == first.learning.groups.checked.tolist()
    source.write_text(whole.replace("T-", "Other-"))
    with pytest.raises(ValueError, match="review of other items"):
        open_session(source, answers)
