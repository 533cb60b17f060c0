import pytest

from tests.app.review.reviews import open_session, write_input
from training.common.browser import serving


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


@pytest.fixture
def fill_disk(monkeypatch):
    """Return a function that makes every write fail from then on, and one that ends that."""

    def fail(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        yield lambda: patch.setattr("os.fsync", fail), patch.undo
