"""Sorting 240 of Scene's photographs to the end in Chromium, by a script that knows the classes.

python -m training.speed.review_finish keys [--answers 0 30] [--seeds 3]
python -m training.speed.review_finish checks [--seeds 3]
python -m training.speed.review_finish kills

``keys`` counts the keys and clicks until every group is right, named and checked, typed names
aside. ``checks`` counts the mistakes among the doubtful after 60 answers, checks the largest group,
and gives 100 more answers, a tenth of them wrong. ``kills`` compares the export before and
after Ctrl-C, and each of 20 kills.
"""

import argparse
import csv
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from urllib.parse import urljoin

import numpy as np
from playwright.sync_api import Locator, Page, expect
from scipy.optimize import linear_sum_assignment

from torchcp import ActiveClustering
from torchcp.app.inputs.collection import Collection
from torchcp.app.review.session import Session
from torchcp.app.review.store import Store
from training.common.browser import answer, chromium, exported, serving
from training.common.tables import print_table
from training.speed.review import scene

_PER_CLASS, _KILLS = 30, 20


@dataclass
class Hand:
    """Presses and clicks, counts that, and waits for the page after each."""

    page: Page
    count: int = 0

    def press(self, key: str) -> None:
        self.page.keyboard.press(key)
        self._done()

    def click(self, target: Locator) -> None:
        target.click()
        self._done()

    def _done(self) -> None:
        self.count += 1
        for _ in range(2):  # A change ends, and only then is the next view asked for.
            self.page.evaluate("new Promise(requestAnimationFrame)")
            expect(self.page.locator("[aria-busy=true]")).to_have_count(0, timeout=60_000)


def groups_of(page: Page) -> np.ndarray:
    """Look at the table without leaving the view."""
    table = page.request.get(urljoin(page.url, "export/groups.csv")).text()
    rows = csv.DictReader(table.splitlines())
    return np.array([int(row["cluster"]) for row in rows])


def finish(hand: Hand, classes: np.ndarray) -> int:
    """Name the groups, then empty each of its strangers and check it. Count the strangers."""
    page, start = hand.page, groups_of(hand.page)
    shared = np.zeros((classes.max() + 1, start.max() + 1))
    np.add.at(shared, (classes, start), 1)
    homes = {c: x for c, x in zip(*linear_sum_assignment(-shared), strict=True) if shared[c, x]}
    strangers = len(classes) - int(sum(shared[each] for each in homes.items()))
    hand.click(page.locator("nav").get_by_text("Groups"))
    for each, number in homes.items():
        hand.click(page.locator(f'.group[data-number="{number}"] .name-field'))
        page.keyboard.type(f"class {each}")
    hand.press("Enter")
    hand.click(page.locator(".group > a").first)
    while found := re.search(r"number=(\d+)", page.url):
        now = groups_of(page)
        inside = classes[now == int(found[1])]
        for each in sorted(set(inside), key=lambda each: (inside == each).sum()):
            if homes.get(each) != int(found[1]):
                select(hand, set(np.flatnonzero((now == int(found[1])) & (classes == each))))
                send(hand, each, homes)
        if page.locator(".member").count():
            hand.press("c")
        else:  # The group is gone.
            hand.click(page.get_by_text("All groups"))
            if (left := page.locator(".group:not(:has(.checked)) > a")).count():
                hand.click(left.first)
    return strangers


def select(hand: Hand, rows: set[int]) -> None:
    """Click the rows one by one, or all of a page at once, turning pages as needed."""
    turn = "Previous" if hand.page.locator(".pager a", has_text="Previous").count() else "Next"
    while True:
        shown = hand.page.locator(".member").evaluate_all("all => all.map(x => +x.dataset.row)")
        if rows.issuperset(shown):
            hand.click(hand.page.get_by_text("Select page"))
        else:
            for row in rows.intersection(shown):
                hand.click(hand.page.locator(f'.member[data-row="{row}"]'))
        if not (rows := rows.difference(shown)):
            return
        if not hand.page.locator(".pager a", has_text=turn).count():
            turn = "Next"
        hand.click(hand.page.locator(".pager a", has_text=turn))


def send(hand: Hand, each: int, homes: dict[int, int]) -> None:
    """Move the selection to its class's group, or make that group."""
    if (near := hand.page.locator(f'.nearby [data-number="{homes.get(each)}"]')).count():
        hand.click(near)
    elif each in homes:
        hand.press("m")
        hand.click(hand.page.locator(f'.target[data-number="{homes[each]}"]'))
    else:
        hand.press("s")
        hand.page.keyboard.type(f"class {each}")
        hand.press("Enter")
        homes[each] = groups_of(hand.page).max()


def sample(seed: int) -> tuple[Collection, np.ndarray]:
    collection, classes = scene()
    chance = np.random.default_rng(seed)
    drawn = (chance.permutation(np.flatnonzero(classes == x))[:_PER_CLASS] for x in range(8))
    rows = np.sort(np.concatenate(list(drawn)))
    items = collection.items.take(rows.tolist())
    return Collection(name="scene8", listed=items, items=items), classes[rows]


@contextmanager
def reviewing(seed: int) -> Iterator[tuple[Hand, Session, np.ndarray]]:
    """Open the page on a sample, whose classes come with it."""
    collection, classes = sample(seed)
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        store = Store(Path(folder, "answers.csv"), collection)
        learner = ActiveClustering(random_state=seed)
        with Session(collection, store, learner) as session, serving(session) as server:
            page = browser.new_page()
            page.goto(server.address)
            yield Hand(page), session, classes


def keys(counts: list[int], seeds: int) -> Iterator[list[str | float]]:
    for count, seed in product(counts, range(seeds)):
        with reviewing(seed) as (hand, session, classes):
            hand.count += len(answer(hand.page, same_class(classes), count))
            strangers = finish(hand, classes)
            assert is_right(groups_of(hand.page), classes)
            assert session.learning.groups.checked.all()
        yield [str(count), str(seed), str(strangers), str(hand.count)]


def checks(seed: int) -> list[str | float]:
    with reviewing(seed) as (hand, session, classes):
        oracle, chance = same_class(classes), np.random.default_rng(seed)
        answer(hand.page, oracle, 60)
        groups = session.learning.settle()
        usual = {x: np.bincount(classes[rows]).argmax() for x, rows in groups.members.items()}
        wrong = np.array([usual[x] for x in groups.numbers]) != classes
        number = max(groups.members, key=lambda x: len(groups.members[x]))
        hand.page.goto(urljoin(hand.page.url, f"#group?number={number}"))
        hand.click(hand.page.get_by_role("button", name="Check"))
        hand.click(hand.page.locator("nav").get_by_text("Questions"))
        given = answer(hand.page, lambda *pair: oracle(*pair) != (chance.random() < 0.1), 100)
        changed = (groups_of(hand.page) == number) != (groups.numbers == number)
    listed = f"{wrong[groups.doubtful].sum()} of {wrong.sum()}"
    return [str(seed), listed, str(len(given)), str(changed.sum())]


@contextmanager
def running(page: Page, ending: signal.Signals) -> Iterator[None]:
    """Open the page of a real ``torchcp review`` process, and end that with a signal."""
    line = "-m torchcp review x.npy --answers answers.csv --no-browser"
    with subprocess.Popen(
        [sys.executable, *line.split()], stdout=subprocess.PIPE, text=True
    ) as run:
        try:
            page.goto(next(x for x in run.stdout or () if "http://" in x).split()[-1])
            yield
        finally:
            run.send_signal(ending)
            run.communicate()


def kills() -> Iterator[list[str | float]]:
    """Between two kills, answer a few questions and now and then move an item or check a group."""
    collection, classes = sample(0)
    left, same = None, []
    with tempfile.TemporaryDirectory() as folder, chdir(folder), chromium() as browser:
        np.save("x.npy", collection.items.vectors.numpy())
        hand = Hand(browser.new_page())
        for run, ending in enumerate([*[signal.SIGKILL] * _KILLS, signal.SIGINT, signal.SIGINT]):
            with running(hand.page, ending):
                same += [exported(hand.page) == left] if left else []
                hand.click(hand.page.locator("nav").get_by_text("Questions"))
                answer(hand.page, same_class(classes), 3)
                if run % 5 == 4:
                    hand.press("1")
                    hand.press("Enter")
                if run == _KILLS:
                    finish(hand, classes)
                left = exported(hand.page)
                right = is_right(groups_of(hand.page), classes)
    yield ["Kill", f"{sum(same[:-1])} of {_KILLS}", ""]
    yield ["Ctrl-C, once sorted", f"{sum(same[-1:])} of 1", "yes" if right else "no"]


def same_class(classes: np.ndarray) -> Callable[[int, int], bool]:
    return lambda first, second: bool(classes[first] == classes[second])


def is_right(groups: np.ndarray, classes: np.ndarray) -> bool:
    return len(set(zip(groups, classes, strict=True))) == len(set(groups)) == len(set(classes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["keys", "checks", "kills"])
    parser.add_argument("--answers", type=int, nargs="+", default=[0, 30], help="given first")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if given.what == "keys":
        header = ["Answers", "Seed", "Misplaced after them", "All keys and clicks"]
        print_table(header, keys(given.answers, given.seeds))
    elif given.what == "checks":
        header = ["Seed", "Mistakes listed as doubtful", "Later answers", "Items in or out"]
        print_table(header, map(checks, range(given.seeds)))
    else:
        print_table(["Ending", "Same export", "Fully right"], kills())


if __name__ == "__main__":
    main()
