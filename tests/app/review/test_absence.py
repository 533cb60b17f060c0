"""Names, members and checks, while items leave the input, come back, and change their order."""

import random
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.app.review.reviews import CLASSES, answer, edit, features, reopen, rows_of, write_rows
from torchcp import ActiveClustering
from torchcp.app.cli.main import main
from torchcp.app.inputs.collection import Collection
from torchcp.app.review.downloads import export
from torchcp.app.review.record import Answer
from torchcp.app.review.session import Session
from torchcp.app.review.store import Store
from torchcp.io import write_table

pytestmark = pytest.mark.filterwarnings("ignore:The input lacks")
EVERY = list(range(80))
with_and_without_ids = pytest.mark.parametrize("ids", ["own", "none"])


@pytest.fixture
def ids():
    return "own"


@pytest.fixture
def start(tmp_path, ids):
    """Return a function that starts the review on a sheet of some of the items, in their order."""
    return lambda items, **flags: reopen(write_rows(tmp_path, items, ids), items, **flags)


def without(*gone):
    return [item for item in EVERY if item not in gone]


def names(session):
    groups = session.learning.settle()
    return [groups.names[number] for number in groups.numbers]


def files(folder):
    return {path.name: path.read_bytes() for path in folder.glob("answers*")}


@with_and_without_ids
def test_every_name_and_check_holds_through_twenty_restarts(start, ids):
    """The model is what a person would note: each item's group name, and whether it is checked."""
    chance = random.Random(ids)
    with start(EVERY) as session:
        for number in range(8):
            edit(session, "split", EVERY[number::16], f"Part {number}")
        for number in range(4):
            edit(session, "name", number, f"Topic {number}")
        name, checked = dict(enumerate(names(session))), set()
    for run in range(20):
        lost = chance.choice(sorted(set(name.values())))  # All of it, and its label with it.
        items = [x for x in chance.sample(EVERY, chance.randint(40, 80)) if name[x] != lost]
        items = chance.sample(EVERY, 80) if run == 19 else items
        with start(items) as session:
            assert names(session) == [name[x] for x in items]
            assert session.learning.groups.checked.tolist() == [x in checked for x in items]
            for what in chance.choices(["name", "check", "merge", "split", "undo"], k=3):
                groups, fresh = session.learning.groups, f"Name {run} {session.version}"
                first, second = chance.sample(sorted(groups.members), 2)
                shown = [items[row] for row in groups.members[first]]
                whole = {x for x in EVERY if name[x] == groups.names[first]}
                if what == "name":
                    edit(session, "name", first, fresh)
                    name |= dict.fromkeys(whole, fresh)
                elif what == "check":
                    edit(session, "check", first, mark := not groups.is_checked(first))
                    checked = checked | set(shown) if mark else checked - whole
                elif what == "split" and len(shown) > 1:
                    edit(session, "split", [items.index(shown[0])], fresh)
                    name[shown[0]], checked = fresh, checked - {shown[0]}
                elif what == "merge" and len(groups.members) > 4:
                    edit(session, "merge", [first, second])
                    whole |= {x for x in EVERY if name[x] == groups.names[second]}
                    name |= dict.fromkeys(whole, names(session)[items.index(shown[0])])
                    if not (groups.is_checked(first) and groups.is_checked(second)):
                        checked -= whole
                elif what == "undo":
                    edit(session, "merge", [first, second])
                    session.undo(session.version)
            for _ in range(2):
                i, j = chance.sample(range(len(items)), 2)
                session.answer(Answer(i, j, name[items[i]] == name[items[j]]))
            # Answers may move what is neither checked nor labelled, and nothing else.
            held = session.learning.settle().said.labels
            for row, (item, now) in enumerate(zip(items, names(session), strict=True)):
                assert now == name[item] or row not in held
                name[item] = now
    assert checked


@with_and_without_ids
def test_a_name_outlasts_the_item_that_had_it_as_a_label(start):
    with start(EVERY) as first:
        edit(first, "name", 0, "Coast")
        edit(first, "check", 0, True)
        (labelled,) = first.record.labels
    with start(without(labelled)) as second:
        assert (names(second).count("Coast"), second.learning.groups.is_checked(0)) == (19, True)
        assert export(second, "groups.csv").count(b"Coast") == 19
        edit(second, "name", 0, "Shore")
    with start(EVERY) as third:
        assert names(third)[::4] == ["Shore"] * 20
        assert third.learning.groups.is_checked(0)


@pytest.mark.parametrize("columns", [2, 4])
def test_the_files_of_0_2_and_0_3_keep_a_name_whose_item_is_gone(start, tmp_path, columns):
    rows = [(f"T-{x}", CLASSES[x], 1.0, "yes")[:columns] for x in EVERY]
    header = ["id", "cluster", "confidence", "checked"][:columns]
    write_table(tmp_path / "answers.groups.csv", header, rows)
    labels = [("T-0", "Coast"), ("T-1", "Before a rename"), ("T-5", "Street")]
    write_table(tmp_path / "answers.labels.csv", ["id", "label"], labels)
    for items in (EVERY[4:], EVERY):
        with start(items) as session:
            assert (names(session)[::4], names(session)[1::4]) == (
                ["Coast"] * (len(items) // 4),
                ["Street"] * (len(items) // 4),
            )


def test_a_group_that_is_wholly_absent_lends_its_number_to_no_other(start):
    with start([x for x in EVERY if x % 4 < 3]) as session:
        edit(session, "check", 2, True)
        edit(session, "name", 2, "Transfers")
    with start([x for x in EVERY if x % 4 != 2]) as session:  # The fourth topic is new.
        edit(session, "split", [0], "Odd")
    with start(EVERY) as session:
        assert [x for x in EVERY if names(session)[x] == "Transfers"] == EVERY[2::4]
        assert np.flatnonzero(session.learning.groups.checked).tolist() == EVERY[2::4]


def test_moving_out_the_last_member_that_is_shown_moves_no_absent_one(start):
    with start(EVERY) as session:
        edit(session, "name", 0, "Coast")
    with start(without(*EVERY[4::4])) as session:
        edit(session, "move", [0], 1)
    with start(EVERY) as session:
        assert [x for x in EVERY if names(session)[x] == "Coast"] == EVERY[4::4]


def test_absent_members_follow_a_name_through_the_learner_s_rounds(start):
    with start(EVERY, spread=3.5) as session:
        number = session.learning.groups.numbers[0]
        edit(session, "split", [0, 4, 8], "Few")
        edit(session, "name", number, "Most")
    with start(EVERY[1:], spread=3.5) as session:
        answer(session, 30, lambda i, j: (i - j) % 4 == 0)
    with start(EVERY, spread=3.5) as session:
        assert names(session)[:9:4] == ["Few"] * 3


def test_labels_of_the_input_neither_undo_a_rename_nor_take_a_name(start, tmp_path):
    write_table(given := tmp_path / "given.csv", ["id", "label"], [("T-0", "Cards")])
    with start(EVERY, labels=given) as session:
        edit(session, "check", 0, True)
    with start(EVERY[1:]) as session:
        assert session.learning.groups.names[0] == "Cards"
        edit(session, "name", 0, "Plastic")
    write_table(given, ["id", "label"], [("T-0", "Cards"), ("T-76", "Other"), ("T-72", "Other")])
    with start(EVERY, labels=given) as session:
        labelled = rows_of(tmp_path / "answers.labels.csv")
        assert {"T-72", "T-76"}.isdisjoint(row["id"] for row in labelled)
        assert names(session)[::4] == ["Plastic"] * 18 + ["Other"] * 2


def test_a_file_that_has_left_is_not_taken_for_its_namesake(tmp_path):
    def start(items):
        rows = [("1.jpg" if x == 0 else f"old/{x}.jpg", f"Note {x}") for x in items]
        write_table(tmp_path / "t.csv", ["id", "text"], rows)
        return reopen(tmp_path / "t.csv", items)

    with start(EVERY) as session:
        edit(session, "name", 0, "Coast")
        edit(session, "split", [1], "Street")
    with start(without(1)) as session:
        assert names(session)[0] == "Coast"


@pytest.mark.parametrize("ids", ["none", "counted"])
def test_a_row_at_the_top_moves_nothing_and_the_files_follow(start, tmp_path, ids):
    with start(EVERY[:-1]) as session:
        session.answer(Answer(0, 5, False))
        edit(session, "split", [2], "Odd")
        edit(session, "check", 1, True)
        before = session.learning.groups
    with start([79, *EVERY[:-1]]) as session:
        groups = session.learning.groups
    assert groups.numbers.tolist() == [3, *before.numbers]
    assert groups.checked.tolist() == [False, *before.checked]
    assert list(session.record.answers.values()) == [Answer(1, 6, False)]
    first = int(ids == "counted")
    assert rows_of(tmp_path / "answers.csv")[0]["second"] == str(first + 6)
    assert {"id": str(first + 3), "label": "Odd"} in rows_of(tmp_path / "answers.labels.csv")


@pytest.mark.parametrize("ids", ["none"])
def test_answers_and_labels_follow_their_rows_when_the_groups_are_deleted(start, tmp_path):
    with start(EVERY) as session:
        edit(session, "name", 0, "Coast")
    (tmp_path / "answers.groups.csv").unlink()
    with start(EVERY[::-1]) as session:
        assert names(session)[3::4] == ["Coast"] * 20


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_features_are_known_again_and_serve_cluster(tmp_path, monkeypatch, suffix):
    def start(values, digits):
        np.save("x.npy", values)
        np.savetxt("x.csv", values, f"%.{digits}g", ",", header="a,b,c,d,e,f", comments="")
        collection = Collection.read(f"x{suffix}")
        store = Store(Path("answers.csv"), collection)
        return Session(collection, store, ActiveClustering(random_state=0))

    monkeypatch.chdir(tmp_path)
    with start(features()[:80], 9) as session:
        edit(session, "split", [0, 1], "Odd")
        session.answer(Answer(2, 6, True))
    with start(features()[79::-1], 8) as session:  # As a spreadsheet saves it, with fewer digits.
        assert names(session)[-2:] == ["Odd"] * 2
    tables = "--constraints answers.csv --labels answers.labels.csv --previous answers.groups.csv"
    assert main(f"cluster x{suffix} {tables} --enforce --details --out out.csv".split()) == 0
    found = [int(row["cluster"]) for row in rows_of(Path("out.csv"))]
    assert found == session.learning.groups.numbers.tolist()
    before = files(tmp_path)
    with pytest.raises(ValueError, match=r"other items.* delete answers\.rows\.csv"):
        start(2 * features()[79::-1], 8)
    assert files(tmp_path) == before
    Path("answers.rows.csv").unlink()
    with start(2 * features()[79::-1], 8) as session:
        assert names(session)[-2:] == ["Odd"] * 2


def test_copies_are_told_apart_by_their_other_cells_or_the_start_is_refused(tmp_path):
    def start(items, desks):
        rows = [(desks.get(x, "Any"), f"A note on case {x if x > 2 else 0}") for x in items]
        write_table(tmp_path / "t.csv", ["Desk", "Message"], rows)
        return reopen(tmp_path / "t.csv", items)

    desks = {0: "North", 1: "South", 2: "South"}
    with start(EVERY, desks) as session:
        for row, name in enumerate(["First", "Second"]):
            edit(session, "split", [row], name)
    with start(EVERY[1:] + EVERY[:1], desks) as session:
        assert [names(session)[x] for x in (-1, 0)] == ["First", "Second"]
    before = files(tmp_path)
    for items, cells in [(without(1), desks), (EVERY, {})]:
        with pytest.raises(ValueError, match=r"copies of row \d in different groups"):
            start(items, cells)
        assert files(tmp_path) == before
    with start(EVERY, desks) as session:
        edit(session, "move", [2], session.learning.groups.numbers[1])
    with start(without(1), desks) as session:
        edit(session, "split", [1, 2], "Third")
    with start(without(1), desks) as session:  # The absent copy is in another group now.
        assert names(session)[:2] == ["First", "Third"]


@pytest.mark.parametrize("ids", ["counted"])
def test_ids_that_count_the_rows_still_hold_an_edited_text(start, tmp_path):
    with start(EVERY) as session:
        edit(session, "split", [7], "Odd")
    source = tmp_path / "sheet.csv"
    source.write_text(source.read_text().replace("note 7 ", "now in other words "))
    with reopen(source, EVERY) as session:
        assert names(session)[7] == "Odd"


@pytest.mark.parametrize("ids", ["none"])
def test_older_files_are_refused_where_the_rows_may_have_moved(start, tmp_path):
    with start(EVERY) as session:
        edit(session, "name", 0, "Coast")
    (tmp_path / "answers.rows.csv").unlink()
    before, mixed = files(tmp_path), random.Random(0).sample(EVERY, 80)
    for items, sign in [([80, *EVERY], "gained or"), (EVERY[1:], "gained or"), (mixed, "not fit")]:
        with pytest.raises(ValueError, match=f"by row number alone, .*{sign}"):
            start(items)
        assert files(tmp_path) == before
    for items in (EVERY, mixed):
        with start(items) as session:
            assert [x == "Coast" for x in names(session)] == [x % 4 == 0 for x in items]


@pytest.mark.parametrize("ids", ["none"])
def test_a_kill_at_any_step_of_renumbering_the_files_loses_nothing(start, tmp_path, monkeypatch):
    with start(EVERY) as session:
        session.answer(Answer(0, 5, False))
        edit(session, "split", [2], "Odd")
    states, rename = [], Path.replace

    def noted(path, target):
        rename(path, target)
        states.append(shutil.copytree(tmp_path, f"{tmp_path}-{len(states)}"))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", noted)
        start(EVERY[::-1]).__exit__()
    assert len(states) >= 8
    for folder in states:
        with reopen(Path(folder, "sheet.csv"), EVERY[::-1]) as session:
            assert list(session.record.answers.values()) == [Answer(79, 74, False)]
            assert names(session).index("Odd") == 77
        assert list(Path(folder).glob(".*")) == []
