"""In Chromium: the page acts on what it shows, and shows after a restart what it was left with."""

import re
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.app.review.clicks import download, open_group, said, select
from tests.app.review.reviews import CLASSES, edit, reopen, rows_of, write_input, write_rows
from tests.io.files.books import workbook
from torchcp.app.inputs.collection import Collection
from torchcp.app.review import edits
from torchcp.app.review.captions import captions
from training.common.browser import find_chromium, serving

pytestmark = [
    pytest.mark.skipif(not find_chromium(), reason="needs Chromium: apt install chromium"),
    pytest.mark.filterwarnings("ignore:The input lacks"),
]
EVERY = list(range(80))


@pytest.fixture
def run(browser):
    """Return a function that starts a review, and opens its first group."""

    @contextmanager
    def run(source, items):
        with reopen(source, items) as session, serving(session) as server:
            page.goto(f"{server.address}#group?number=0")
            yield page, session

    with browser.new_page() as page:
        yield run


def title(page):
    return page.get_by_label("Name of the group")


def rename(page, name):
    title(page).fill(name)
    page.keyboard.press("Enter")


def search(page, words, count):
    page.get_by_role("searchbox").fill(words)
    expect(page.locator(".heading p")).to_contain_text(re.compile(f"^{count} items?"))


def test_a_name_outlasts_its_first_photograph_which_returns_to_a_new_name(run, tmp_path):
    photos, every = write_input(tmp_path, "pictures"), list(range(len(CLASSES)))
    with run(photos, every) as (page, _):
        first = page.locator(".member").first.get_attribute("data-id")
        rename(page, "Coast")
        page.keyboard.press("c")
        said(page, "Checked “Coast”")
    (photos / first).rename(tmp_path / first)
    with run(photos, [x for x in every if x != int(first[:3])]) as (page, _):
        expect(title(page)).to_have_value("Coast")
        expect(page.locator(".heading p")).to_contain_text("59 items, checked")
        table = rows_of(download(page, "groups.csv", tmp_path))
        assert [row["name"] for row in table].count("Coast") == 59
        open_group(page, 0)
        rename(page, "Shore")
        said(page, "Named it")
    (tmp_path / first).rename(photos / first)
    with run(photos, every) as (page, _):
        expect(title(page)).to_have_value("Shore")
        expect(page.locator(".heading p")).to_contain_text("60 items, checked")
        expect(page.locator("#group-count")).to_have_text("4")


def test_a_row_at_the_top_of_a_sheet_without_ids_scrambles_nothing(run, tmp_path):
    with run(write_rows(tmp_path, EVERY, "none"), EVERY) as (page, _):
        page.get_by_role("button", name="Check").click()
        said(page, "Checked")
    with run(write_rows(tmp_path, [81, *EVERY], "none"), [81, *EVERY]) as (page, _):
        expect(page.locator(".heading p")).to_contain_text("20 items, checked")
        expect(page.locator(".member", has_text="my card")).to_have_count(20)
        expect(page.locator(".member", has_text="note 0 ")).to_have_attribute("data-id", "row 3")


def test_a_new_search_drops_the_selection_that_it_hides(page, address, session):
    page.goto(f"{address}#group?find=card")
    page.get_by_text("Select page").click()
    expect(page.locator(".actions b")).to_have_text("48 items")
    search(page, "refund 23", 2)
    rows = select(page, 2)
    expect(page.locator(".actions b")).to_have_text("2 items")
    page.keyboard.type("sTwo\n")
    said(page, "new group of 2 items")
    assert sorted(session.learning.groups.members[4]) == sorted(rows)


def test_all_hits_are_one_click_and_those_out_of_sight_are_counted(page, address, session):
    page.goto(f"{address}#group?find=transfer")
    search(page, "note 2", 78)
    page.get_by_text("Select all 78").click()
    expect(page.locator(".actions")).to_contain_text("78 items30 on other pages")
    page.keyboard.type("sTwos\n")
    said(page, "new group of 78 items")
    assert sorted(session.learning.groups.members[4]) == [x for x in range(240) if "2" in str(x)]


def test_groups_that_are_ticked_and_out_of_sight_are_named(page, address, session):
    edit(session, "name", 0, "Plastic")
    page.goto(f"{address}#groups")
    page.get_by_label("Select Plastic").check()
    page.get_by_role("searchbox").fill("refund")
    expect(page.locator(".actions")).to_contain_text("with “Plastic”, not shown")


def test_the_exact_name_wins_in_move_to(page, session):
    groups = session.learning.groups
    row = groups.members[0][0]
    nearer, _, farthest = groups.nearest_to(row)[1:]
    for number, name in [(nearer, "lost card"), (farthest, "card"), (0, "lost")]:
        edit(session, "name", number, name)
    open_group(page, 0)
    page.locator(f'.member[data-row="{row}"]').click()
    page.keyboard.type("mlost\n")  # The open group's own name.
    expect(page.locator(".target").first).to_contain_text("The group that is open")
    page.get_by_label("Find a group").fill("card")
    page.keyboard.press("Enter")
    said(page, "Moved 1 item to “card”")
    assert (session.learning.groups.numbers[row], session.version) == (farthest, 4)


def test_a_check_asks_about_selected_items(page, session):
    open_group(page, 0)
    rows = select(page, 2)
    page.keyboard.press("c")
    expect(page.locator("dialog")).to_contain_text("2 items still selected")
    page.keyboard.press("Enter")
    page.locator('.target[data-number="1"]').click()
    said(page, "Moved 2 items")
    groups = session.learning.groups
    assert (groups.numbers[rows].tolist(), groups.checked.any()) == ([1, 1], False)
    select(page, 2)
    page.keyboard.press("c")
    page.get_by_text("Keep them and check").click()
    said(page, "Checked")
    assert session.learning.groups.checked.sum() == 58


@pytest.mark.parametrize(("name", "key"), [("Coast", "c"), ("Coast", "j"), ("Taken", "c")])
def test_a_key_during_a_rename_follows_it(page, session, monkeypatch, name, key):
    edit(session, "name", 3, "Taken")
    naming, pressed = edits.name, threading.Event()
    monkeypatch.setattr(edits, "name", lambda *given: pressed.wait(30) and naming(*given))
    open_group(page, 0)
    rename(page, name)
    page.wait_for_timeout(150)
    page.keyboard.press(key)
    pressed.set()
    if name == "Taken":  # The check is dropped, so that the refusal stays in sight.
        expect(page.get_by_role("alert")).to_contain_text("Another group is named")
        expect(page.locator("body")).to_have_attribute("aria-busy", "false")
        assert session.version == 1
        return
    expect(title(page)).to_have_attribute("placeholder", "Group 1")
    page.keyboard.press("c")
    expect(title(page)).to_have_attribute("placeholder", "Group 2")
    groups = session.learning.groups
    assert (groups.names[0], groups.is_checked(0), groups.is_checked(1)) == (name, key == "c", True)


def test_a_search_overlooks_accents_and_finds_only_matches(run, tmp_path):
    source = write_rows(tmp_path, EVERY, "own")
    source.write_text(source.read_text().replace("note 4 ", "at the Café "), encoding="utf-8")
    with run(source, EVERY) as (page, session):
        search(page, "CAFE", 1)
        expect(page.locator(".member")).to_have_attribute("data-id", "T-4")
        expect(page.get_by_role("button", name="Check all 20")).to_be_visible()
        for number, name in enumerate(["cluster 0", "cluster 1", "Top-up", "Crème"]):
            edit(session, "name", number, name)
        page.get_by_text("All groups").click()
        for words, number in [("up", 2), ("creme", 3), ("group 1", 1), ("CAFE", 0)]:
            page.get_by_label("Find a group or an item").fill(words)
            page.locator(f'.group[data-number="{number}"]:only-child').wait_for()


def test_an_emptied_name_is_cleared(page, session):
    edit(session, "name", 0, "Coast")
    open_group(page, 0)
    rename(page, "")
    said(page, "Cleared the name")
    page.reload()
    expect(page.locator(".member").first).to_be_visible()
    expect(title(page)).to_have_value("")
    assert session.learning.groups.names[0] == "cluster 0"


def test_rows_are_called_as_their_file_counts_them(run, tmp_path):
    texts = [f"About my card, note {x} of the day" for x in EVERY]
    rows = [("March",), (), ("Desk", "Message"), ("Any", texts[0]), ()]
    workbook(Tickets=rows + [("Any", x) for x in texts[1:]]).save(tmp_path / "t.xlsx")
    with run(tmp_path / "t.xlsx", EVERY) as (page, _):
        expect(page.locator('.member[data-row="0"] footer')).to_contain_text("row 4")
        expect(page.locator('.member[data-row="4"] footer')).to_contain_text("row 9")
    (tmp_path / "t.csv").write_text('text\n"A lost card\nand more\n"\n\nA refund please\n')
    (tmp_path / "t.txt").write_text("\nA lost card again\n\n\nA refund please\n")
    np.save(tmp_path / "t.npy", np.eye(2))
    found = [captions(Collection.read(tmp_path / f"t.{x}").items) for x in ("csv", "txt", "npy")]
    assert found == [["row 2", "row 4"], ["line 2", "line 5"], ["row 0", "row 1"]]
