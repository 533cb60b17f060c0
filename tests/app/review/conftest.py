import pytest

from tests.app.review.reviews import open_session, write_input
from training.common.browser import chromium, serving


@pytest.fixture
def kind():
    return "texts"


@pytest.fixture
def spread():
    return 1.0


@pytest.fixture
def source(tmp_path, kind):
    return write_input(tmp_path, kind)


@pytest.fixture
def answers(tmp_path):
    return tmp_path / "answers.csv"


@pytest.fixture
def session(source, answers, spread):
    with open_session(source, answers, spread) as session:
        yield session


@pytest.fixture
def address(session):
    with serving(session) as server:
        yield server.address


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, address):
    """The opened page, which must neither raise an error nor ask any other address for a thing."""
    errors, requests = [], []
    with browser.new_context() as context:
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda x: "Security Policy" in x.text and errors.append(x.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        yield page
    assert errors == []
    assert [url for url in requests if not url.startswith((address, "blob:"))] == []


@pytest.fixture
def fill_disk(monkeypatch):
    """Return a function that makes every write fail from then on, and one that ends that."""

    def fail(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        yield lambda: patch.setattr("os.fsync", fail), patch.undo
