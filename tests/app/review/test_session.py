"""Answers and edits on their way to the disk and the learner."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.app.review.reviews import CLASSES, answer, edit, open_session, rows_of, same_class
from torchcp import ActiveClustering
from torchcp.app.review.record import Answer
from torchcp.app.review.store import check_files, claimed

overlapping = pytest.mark.parametrize("spread", [3.5])


@overlapping
def test_undo_restores_the_groups_exactly(session):
    answer(session, 15)
    before = session.learning.settle().numbers
    answer(session, 25, lambda *pair: not same_class(*pair))
    assert session.learning.settle().numbers.tolist() != before.tolist()
    for _ in range(25):
        session.undo(session.version)
    assert session.learning.settle().numbers.tolist() == before.tolist()


@overlapping
def test_edits_hold_against_earlier_and_later_answers(session):
    answer(session, 40)
    groups = session.learning.settle()
    source, target = sorted(groups.members, key=lambda x: -len(groups.members[x]))[:2]
    answered = {row for pair in session.record.answers for row in pair}
    rows = [row for row in groups.members[source].tolist() if row in answered][:3]
    edit(session, "move", rows, target)
    assert set(np.flatnonzero(session.learning.groups.numbers != groups.numbers)) == set(rows)
    answer(session, 20)
    assert set(session.learning.settle().numbers[rows]) == {target}


@overlapping
def test_a_checked_group_survives_a_hundred_answers_of_which_a_tenth_are_wrong(session):
    start = session.learning.groups
    number, chance = start.numbers[0], random.Random(0)
    members = set(start.members[number].tolist())
    edit(session, "check", number, True)
    answer(session, 100, lambda *pair: same_class(*pair) != (chance.random() < 0.1))
    assert members.isdisjoint(row for pair in session.record.answers for row in pair)

    others = sorted(set(range(len(CLASSES))) - members)
    for member, other in zip(members, others, strict=False):  # Not asked, and mostly wrong.
        session.answer(Answer(member, other, True))
    groups = session.learning.settle()
    assert set(groups.members[number].tolist()) == members
    assert groups.numbers.tolist() != start.numbers.tolist()


def test_a_check_follows_the_user_s_own_edits(session):
    edit(session, "check", 0, True)
    edit(session, "move", [1], 0)
    edit(session, "move", [4], 1)
    assert np.flatnonzero(session.learning.groups.checked).tolist() == [0, 1, *range(8, 240, 4)]
    edit(session, "merge", [0, 2])
    assert not session.learning.groups.checked.any()
    session.undo(session.version)
    assert session.learning.groups.is_checked(0)
    edit(session, "check", 0, False)
    assert not session.learning.groups.checked.any()


@overlapping
def test_the_doubtful_fifth_holds_more_than_its_share_of_the_mistakes(session):
    groups = session.learning.groups
    usual = {number: np.bincount(CLASSES[rows]).argmax() for number, rows in groups.members.items()}
    wrong = np.array([usual[number] for number in groups.numbers]) != CLASSES
    assert len(groups.doubtful) == len(CLASSES) / 5
    assert wrong[groups.doubtful].sum() > wrong.sum() / 4
    edit(session, "check", groups.numbers[0], True)
    after = session.learning.groups
    assert len(after.doubtful) == (~after.checked).sum() // 5
    assert not after.checked[after.doubtful].any()


def test_a_move_reverses_the_answers_that_it_contradicts(session, answers):
    session.answer(Answer(0, 1, False))
    assert edit(session, "split", [0, 1], "Both") == 1
    assert rows_of(answers)[0]["link"] == "must"
    with pytest.raises(ValueError, match="placed both items"):
        session.answer(Answer(0, 1, False))
    session.undo(session.version)
    assert rows_of(answers)[0]["link"] == "cannot"


def test_two_groups_cannot_share_a_name(session):
    edit(session, "name", 0, "Cards")
    edit(session, "name", 0, "CARDS")
    with pytest.raises(ValueError, match="Another group is named “CARDS”"):
        edit(session, "name", 1, " cards. ")


@overlapping
def test_questions_go_on_while_the_learner_works(session, monkeypatch):
    tell, release = ActiveClustering.tell, threading.Event()
    monkeypatch.setattr(ActiveClustering, "tell", lambda *x: release.wait() and tell(*x))
    try:
        for _ in range(15):
            session.answer(Answer(*session.questions()[0], True))
        shown = session.questions()
        assert session.learning.is_busy
    finally:
        release.set()
    session.learning.settle()
    assert session.questions() == shown


def test_a_learner_that_fails_loses_no_answer_and_exports_nothing_stale(session, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ActiveClustering, "tell", lambda *_: 1 / 0)
        session.answer(Answer(0, 4, True))
        with pytest.raises(ValueError, match="not up to date"), session.clusters():
            pass
    with session.clusters() as clusters:
        assert clusters.model.answers_ == [(0, 4, True)]


def test_answers_from_many_threads_are_all_kept(session, answers):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(session.answer, [Answer(row, row + 4, True) for row in range(64)]))
    assert {row["first"] for row in rows_of(answers)} == {f"T-{row}" for row in range(64)}


def test_a_full_disk_leaves_the_files_and_the_groups(session, tmp_path, fill_disk):
    session.answer(Answer(0, 1, False))
    session.learning.settle()
    before = {path: path.read_bytes() for path in tmp_path.glob("answers*")}
    fill_disk[0]()
    for change in (lambda: edit(session, "merge", [0, 1]), lambda: session.undo(1)):
        with pytest.raises(OSError, match="No space"):
            change()
    assert {path: path.read_bytes() for path in tmp_path.glob("answers*")} == before
    assert (session.version, len(session.learning.settle().members)) == (1, 4)


def test_other_people_s_work_is_not_overwritten(session, source, answers, tmp_path):
    answers.write_text("first,second,link\nT-1,T-5,must\n")
    with pytest.raises(OSError, match="another program has changed answers"):
        session.answer(Answer(0, 4, True))
    (tmp_path / "mine.csv").write_text("first,second,link,why\nT-1,T-5,must,a note\n")
    with pytest.raises(ValueError, match="Give it as --constraints"):
        open_session(source, tmp_path / "mine.csv")
    with pytest.raises(ValueError, match="would overwrite"):
        check_files(answers, [tmp_path / "answers.labels.csv"])


def test_a_file_is_claimed_under_any_of_its_names(answers, tmp_path):
    (tmp_path / "link.csv").symlink_to(answers)
    with claimed(answers):
        for name in ("answers.csv", "link.csv", "answers.xlsx"):
            with pytest.raises(ValueError, match="Another"), claimed(tmp_path / name):
                pass
    with claimed(answers):
        pass
