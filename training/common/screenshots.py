"""The manual's pictures of the review page.

python -m training.common.screenshots
"""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from sklearn.datasets import load_digits

from torchcp import ActiveClustering
from torchcp.app.inputs.collection import Collection
from torchcp.app.review import edits
from torchcp.app.review.digits import digits
from torchcp.app.review.record import Answer
from torchcp.app.review.session import Session
from torchcp.app.review.store import Store
from training.common.browser import chromium, serving
from training.speed.review import banking77


def shoot(
    name: str, collection: Collection, classes: list, view: str, answers: int, checks: int = 0
) -> None:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        store, learner = (
            Store(Path(folder, "answers.csv"), collection),
            ActiveClustering(random_state=0),
        )
        with Session(collection, store, learner) as session, serving(session) as server:
            for count in range(answers):
                if count % 10 == 0:
                    session.learning.settle()
                first, second = session.questions()[0]
                session.answer(Answer(first, second, bool(classes[first] == classes[second])))
            for number in list(session.learning.settle().members)[:checks]:
                rows = session.learning.groups.members[number]
                typed = f"Digit {classes[rows[0]]}"
                session.edit(
                    session.version, "name", partial(edits.name, number=number, typed=typed)
                )
                session.edit(
                    session.version, "check", partial(edits.check, number=number, checked=True)
                )
            page = browser.new_page(
                viewport={"width": 1200, "height": 660}, device_scale_factor=1.5
            )
            page.goto(f"{server.address}#{view}", wait_until="networkidle")
            page.screenshot(path=f"docs/images/{name}.png", animations="disabled")


if __name__ == "__main__":
    messages, intents = banking77()
    shoot(
        "review_question",
        replace(messages, name="messages.csv"),
        intents.tolist(),
        "questions",
        120,
    )
    with tempfile.TemporaryDirectory() as pictures:
        shoot(
            "review_groups", digits(Path(pictures)), load_digits().target.tolist(), "groups", 60, 3
        )
