"""Driving the page of ``torchcp review`` in Chromium, for its benchmark and its tests."""

import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser, Page, sync_playwright

from torchcp.app.review.server import Server, listen
from torchcp.app.review.session import Session

KEYS = {True: "y", False: "n", None: "u"}

# Times each key, by the page's own clock, until the next question has been drawn or none is left.
_WATCH = """() => {
  const rows = () => [...document.querySelectorAll(".side")].map((x) => Number(x.dataset.row));
  const before = String(rows());
  window.next = new Promise((resolve) => {
    addEventListener("keydown", ({ timeStamp }) => {
      const observer = new MutationObserver(() => {
        const isNew = rows().length && String(rows()) !== before;
        if (!isNew && !document.querySelector(".finished")) return;
        observer.disconnect();
        requestAnimationFrame(() => resolve((performance.now() - timeStamp) / 1000));
      });
      observer.observe(document.body, { childList: true, subtree: true });
    }, { once: true });
  });
  return rows();
}"""


def find_chromium() -> str | None:
    return next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)


@contextmanager
def chromium() -> Iterator[Browser]:
    """Start the system's Chromium, without a window."""
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium())


@contextmanager
def serving(session: Session) -> Iterator[Server]:
    """Serve a session from a thread of this process."""
    with listen(0) as listener:
        server = Server(session, listener)
        thread = threading.Thread(target=server.run)
        thread.start()
        try:
            yield server
        finally:
            server.stop()
            thread.join()


def answer(
    page: Page, oracle: Callable[[int, int], bool | None], count: int, pause: float = 0.0
) -> list[float]:
    """Answer up to ``count`` questions by key, and return the seconds until each next one."""
    waits: list[float] = []
    page.locator(".side, .finished").first.wait_for()
    while len(waits) < count and (rows := page.evaluate(_WATCH)):
        page.wait_for_timeout(1000 * pause)
        page.keyboard.press(KEYS[oracle(*rows)])
        waits.append(page.evaluate("window.next"))
    return waits


def exported(page: Page) -> bytes:
    """Download the table from the page."""
    page.locator("nav").get_by_text("Export").click()
    with page.expect_download(timeout=0) as started:
        page.get_by_role("button", name="groups.csv").click()
    return Path(started.value.path()).read_bytes()
