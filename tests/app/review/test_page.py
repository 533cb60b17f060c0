"""The page, end to end in Chromium."""

from itertools import combinations
from zipfile import ZipFile

import numpy as np
import pytest
from playwright.sync_api import expect
from sklearn.metrics import adjusted_rand_score

from tests.app.review.clicks import download, open_group, said, select
from tests.app.review.reviews import CLASSES, MARKUP, edit, features, rows_of, same_class
from torchcp.app.review.record import Answer
from torchcp.app.workflows.clustering.assigning import ClusterModel
from torchcp.io.table.table import read_table
from training.common.browser import answer, find_chromium

pytestmark = pytest.mark.skipif(not find_chromium(), reason="needs Chromium: apt install chromium")
both_kinds = pytest.mark.parametrize("kind", ["pictures", "texts"])
overlapping = pytest.mark.parametrize("spread", [3.5])


def question(page):
    expect(page.locator(".side")).to_have_count(2)
    return [side.get_attribute("data-id") for side in page.locator(".side").all()]


def overlap(*boxes):
    return all(
        max(box[start] for box in boxes) + 1 < min(box[start] + box[size] for box in boxes)
        for start, size in (("x", "width"), ("y", "height"))
    )


@both_kinds
@overlapping
def test_keys_answer_and_take_back(page, answers):
    expected = []
    for key, link in [("y", "must"), ("n", "cannot"), ("u", "unsure"), ("Space", "unsure")]:
        expected.append([*question(page), link])
        page.keyboard.press(key)
        expect(page.locator("#answer-count")).to_have_text(str(len(expected)))
        assert [list(row.values()) for row in rows_of(answers)] == expected

    while expected:
        page.keyboard.press("Backspace")
        expect(page.locator("#answer-count")).to_have_text(str(len(expected) - 1))
        assert question(page) == expected.pop()[:2]
        assert len(rows_of(answers)) == len(expected)
    expect(page.locator("#undo")).to_be_disabled()


@overlapping
def test_a_held_key_answers_once_and_space_does_not_repeat_a_click(page, answers):
    question(page)
    page.get_by_role("button", name="Different").click()
    expect(page.locator("#answer-count")).to_have_text("1")
    page.keyboard.down("Space")
    expect(page.locator("#answer-count")).to_have_text("2")
    page.keyboard.down("Space")
    page.keyboard.up("Space")
    answer(page, lambda *_: True, 1)
    assert [row["link"] for row in rows_of(answers)] == ["cannot", "unsure", "must"]


@overlapping
def test_true_answers_improve_the_exported_groups(page, session, tmp_path):
    before = adjusted_rand_score(CLASSES, session.learning.groups.numbers)
    answer(page, same_class, 60)
    expect(page.locator(".sign")).to_contain_text("Recent answers changed")
    clusters = [row["cluster"] for row in rows_of(download(page, "groups.csv", tmp_path))]
    # How much depends on how the answers fall into rounds.
    assert adjusted_rand_score(CLASSES, clusters) > before


@both_kinds
def test_name_move_split_merge_export_and_undo(page, session, tmp_path):
    start = session.learning.groups.numbers.copy()
    assert adjusted_rand_score(CLASSES, start) == 1
    expected = start.copy()

    open_group(page, 1)
    page.get_by_label("Name of the group").fill("")
    page.keyboard.type("Any refunds\n")  # Its y, n, u and space must answer nothing.
    said(page, "Named it")
    page.get_by_text("Doubtful first").click()
    expect(page.get_by_text("Doubtful first")).to_have_attribute("aria-current", "true")
    expected[select(page, 3)] = 0
    page.get_by_role("button", name="Move to").click()
    page.locator('.target[data-number="0"]').click()
    said(page, "Moved 3 items")
    expected[select(page, 2)] = 4
    page.get_by_role("button", name="Split off").click()
    page.get_by_label("Name of the new group").press_sequentially("Urgent\n")
    said(page, "new group of 2 items")
    page.get_by_text("All groups").click()
    for number in (2, 3):
        page.locator(f'.group[data-number="{number}"] .tick input').check()
    page.get_by_role("button", name="Merge").click()
    said(page, "Merged 2 groups")
    expect(page.locator(".group")).to_have_count(4)

    table = rows_of(download(page, "groups.csv", tmp_path))
    found = np.array([int(row["cluster"]) for row in table])
    (merged,) = set(found[np.isin(start, [2, 3])])
    assert merged in (2, 3)
    expected[np.isin(start, [2, 3])] = merged
    assert found.tolist() == expected.tolist()
    names = {int(row["cluster"]): row["name"] for row in table}
    assert (names[1], names[4]) == ("Any refunds", "Urgent")
    assert read_table(download(page, "groups.xlsx", tmp_path)).header == list(table[0])
    assert "Any refunds" in download(page, "report.html", tmp_path).read_text(encoding="utf-8")
    model = ClusterModel.load(download(page, "model.safetensors", tmp_path))
    assert model.names == names
    assert (model.model.predict(features()) == found).mean() > 0.9

    for what in ("merge", "split", "move", "name"):
        page.keyboard.press("Backspace")
        said(page, f"Took back the last {what}")
    table = rows_of(download(page, "groups.csv", tmp_path))
    assert [int(row["cluster"]) for row in table] == start.tolist()
    assert rows_of(tmp_path / "answers.labels.csv") == []


@both_kinds
def test_pages_show_every_member_once(page, session, kind):
    open_group(page, 0)
    first = [int(x.get_attribute("data-row")) for x in page.locator(".member").all()]
    if kind == "pictures":
        expect(page.locator(".member img").first).to_have_js_property("naturalWidth", 60)
    page.get_by_text("Next", exact=True).click()
    page.get_by_text("Page 2 of 2").wait_for()
    second = [int(x.get_attribute("data-row")) for x in page.locator(".member").all()]
    assert sorted(first + second) == np.flatnonzero(session.learning.groups.numbers == 0).tolist()

    page.get_by_text("Doubtful first").click()
    expect(page.locator(".member").first).to_have_attribute("data-row", str(second[-1]))


def test_groups_and_items_are_found_by_their_words(page, session):
    edit(session, "name", 2, "Wires")
    page.locator("nav").get_by_text("Groups").click()
    page.get_by_label("Find a group or an item").fill("WIRES")
    expect(page.locator(".group")).to_have_count(1)
    expect(page.locator(".group")).to_have_attribute("data-number", "2")
    page.get_by_label("Find a group or an item").fill("23 REFUND")
    expect(page.locator(".groups")).to_contain_text("2 of 60 items")
    page.get_by_text("Show the 2 items found").click()
    expect(page.locator(".member")).to_have_count(2)
    assert {x.get_attribute("data-id") for x in page.locator(".member").all()} == {"T-233", "T-237"}


@pytest.mark.parametrize("kind", ["pictures"])
def test_a_review_is_finished_by_key_and_leaves_as_folders(page, session, tmp_path):
    page.locator("nav").get_by_text("Groups").click()
    for number, name in enumerate(["coast", "../x", "CON", "a/b"]):  # No wait between two names.
        page.locator(f'.group[data-number="{number}"]').get_by_label("Name of the group").click()
        page.keyboard.type(name)
    page.keyboard.press("Enter")
    said(page, "a/b")
    open_group(page, 0)
    page.keyboard.press("j")
    expect(page.get_by_label("Name of the group")).to_have_value("../x")
    page.keyboard.press("/")
    page.keyboard.type("005.jpg\n")
    expect(page.locator(".member")).to_have_count(1)
    page.locator(".member").click()
    page.keyboard.type("mcoa\n")  # Its c must check nothing.
    said(page, "Moved 1 item to “coast”")
    page.get_by_label("Find an item").fill("009")
    page.locator('.member[data-row="9"]').click()
    page.keyboard.press("4")
    said(page, "Moved 1 item to “a/b”")
    for following in ("CON", "a/b", "coast"):
        page.keyboard.press("c")
        expect(page.get_by_label("Name of the group")).to_have_value(following)
    expect(page.locator("#size")).to_have_text("240 items, 179 checked")
    page.keyboard.press("c")
    expect(page.locator("h1")).to_have_text("4 groups, 4 checked")
    assert session.questions() == []

    folders = np.array(["coast", "__x", "_CON", "a_b"])[CLASSES]
    folders[[5, 9]] = "coast", "a_b"
    with ZipFile(download(page, "folders.zip", tmp_path)) as archive:
        assert archive.namelist() == [f"{x}/{row:03}.jpg" for row, x in enumerate(folders)]


@overlapping
def test_an_item_of_a_question_is_put_in_a_group(page, session):
    row = int(question(page)[1].removeprefix("T-"))
    page.keyboard.press("2")
    page.locator(".target[data-number]").last.wait_for()
    number = int(page.locator(".target[data-number]").last.get_attribute("data-number"))
    page.locator(".target[data-number]").last.click()
    said(page, "Moved 1 item")
    assert (session.learning.groups.numbers[row], len(session.record.answers)) == (number, 0)


def test_escape_closes_a_dialog_and_keeps_the_selection(page):
    open_group(page, 0)
    select(page, 2)
    page.keyboard.type("mref")
    expect(page.get_by_label("Find a group")).to_have_value("ref")
    page.keyboard.press("Escape")
    expect(page.locator("dialog")).to_have_count(0)
    expect(page.locator(".member:has(:checked)")).to_have_count(2)


def test_an_answer_that_looks_wrong_can_be_changed(page, session, answers):
    for first in range(8):
        for second in range(first + 1, 12):
            slip = (first, second) == (1, 2)
            session.answer(Answer(first, second, same_class(first, second) != slip))
    page.locator("nav").get_by_text("Answers").click()
    expect(page.locator(".suspects .answer")).to_have_attribute("data-rows", "1 2")
    page.locator(".suspects").get_by_role("button", name="Different").click()
    expect(page.locator(".suspects")).to_have_count(0)
    assert {"first": "T-1", "second": "T-2", "link": "cannot"} in rows_of(answers)


def test_names_and_texts_stay_text(page, session):
    session.answer(Answer(0, 4, True))
    open_group(page, session.learning.groups.numbers[0])
    page.get_by_label("Name of the group").fill(MARKUP)
    page.keyboard.press("Enter")
    said(page, MARKUP)
    page.get_by_text("All groups").click()
    expect(page.locator(".group .name-field input").first).to_have_value(MARKUP)
    page.locator("nav").get_by_text("Answers").click()
    expect(page.locator(".answer .text").first).to_contain_text(MARKUP)
    assert page.locator("body script, main img").count() == 0
    assert page.evaluate("window.ran") is None


@overlapping
def test_a_full_disk_shows_and_the_answer_is_not_taken(page, answers, fill_disk):
    fill, free = fill_disk
    asked = question(page)
    fill()
    page.keyboard.press("y")
    expect(page.get_by_role("alert")).to_contain_text("Not saved: No space left on device")
    assert (question(page), rows_of(answers)) == (asked, [])
    expect(page.locator("#answer-count")).to_have_text("0")

    free()
    page.keyboard.press("y")
    expect(page.get_by_role("alert")).to_be_hidden()
    assert len(rows_of(answers)) == 1


def test_a_tab_cannot_edit_groups_that_it_has_not_seen(page, address, session):
    open_group(page, 0)
    other = page.context.new_page()
    other.goto(f"{address}#group?number=1")
    other.get_by_label("Name of the group").fill("First")
    other.keyboard.press("Enter")
    said(other, "Named it")
    page.get_by_label("Name of the group").press_sequentially("Second\n")
    expect(page.get_by_role("alert")).to_contain_text("Another tab")
    assert set(session.record.labels.values()) == {"First"}


@both_kinds
@overlapping
def test_nothing_overprints_or_is_wider_than_a_phone(page, address, session):
    page.set_viewport_size({"width": 360, "height": 700})
    for row in range(50):  # Enough for the footer's longest captions.
        session.answer(Answer(row, row + 50, same_class(row, row + 50)))
    session.learning.settle()
    answer(page, same_class, 1)
    expect(page.locator(".sign")).to_contain_text("Recent answers changed")
    expect(page.get_by_role("button", name="Same")).to_be_in_viewport(ratio=1)
    spills = "all => all.some(x => x.scrollWidth > x.clientWidth)"
    assert not page.locator(".measure, .measure > *, .put").evaluate_all(spills)
    captions = [x.bounding_box() for x in page.locator(".measure > :visible").all()]
    assert not any(overlap(*pair) for pair in combinations(captions, 2))
    views = {"questions": ".side", "groups": ".group", "group?number=0": ".member"}
    for view, part in (views | {"answers": ".answer", "export": ".offer"}).items():
        page.goto(f"{address}#{view}")
        page.locator(part).first.wait_for()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, view
