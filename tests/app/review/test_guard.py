"""What the server refuses. Every request here goes to the test's own server."""

import socket
from urllib.parse import urlsplit

import pytest

from tests.app.review.reviews import fetch, rows_of
from torchcp.app.review.guard import LARGEST_BODY
from torchcp.app.review.server import listen
from training.common.browser import serving

ANSWER = {"items": [0, 1], "same": True}


def test_it_listens_on_loopback_only_and_a_taken_port_is_named():
    with listen(0) as listener:
        host, port = listener.getsockname()
        assert (host, listener.family) == ("127.0.0.1", socket.AF_INET)
        with pytest.raises(ValueError, match=f"Port {port} cannot be used"):
            listen(port)


@pytest.mark.parametrize("kind", ["pictures"])
def test_nothing_is_served_without_the_token(address, answers):
    token = urlsplit(address).path.strip("/")
    for path in ("", "main.js", "api/state", "pictures/small/0", "export/groups.csv"):
        assert fetch(address, path)[0] == 200
        for start in ("/", "//", f"/{token[:-1]}/", f"/{token}x/", "/%C3%A9/"):
            status, reply = fetch(address, start + path)
            assert (status, token.encode() in reply) == (403, False)
    assert fetch(address, "/api/answer", ANSWER)[0] == 403
    assert rows_of(answers) == []


def test_a_foreign_host_or_origin_is_refused(address, answers):
    port = urlsplit(address).port
    for host in ("example.com", f"example.com:{port}", "localhost.example.com", "localhost:1@x"):
        assert fetch(address, "api/state", host=host)[0] == 403
    for origin in ("http://example.com", "null", "http://127.0.0.1", f"https://127.0.0.1:{port}"):
        assert fetch(address, "api/answer", ANSWER, origin=origin)[0] == 403
    assert rows_of(answers) == []
    local = f"localhost:{port}"
    assert fetch(address, "api/answer", ANSWER, host=local, origin=f"http://{local}")[0] == 200


@pytest.mark.parametrize("kind", ["pictures"])
def test_only_the_collection_s_items_are_served(address, tmp_path):
    (private := tmp_path / "private.js").write_text("private")
    for path in [
        *("pictures/small/240", "pictures/small/-1", "pictures/huge/0", "pictures/small/000.jpg"),
        *("pictures/small/../../private.js", "..%2Fapp.py", "../app.py", "%2e%2e/guard.py"),
        *(f"export/{private}", "export/answers.csv", str(private).replace("/", "%2F")),
    ]:
        assert fetch(address, path)[0] == 404, path


def test_a_large_or_unsized_request_is_refused(address):
    assert fetch(address, "api/answer", b"", content_length=str(LARGEST_BODY + 1))[0] == 413
    assert fetch(address, "api/answer", b"0\r\n\r\n", transfer_encoding="chunked")[0] == 413


def test_a_malformed_request_gets_a_reason_and_changes_nothing(address, session):
    named = {"version": 0, "groups": [0]}
    for path, body in [
        *(("answer", x) for x in (b"{", b"[]", b"\xff", b"[" * 100_000, {}, {"items": [0, 1]})),
        *(("answer", ANSWER | {"items": x}) for x in ([0], [0, 0], [0, 240], [-1, 0], [True, 2])),
        *(("name", named | {"name": x}) for x in ("", "?", "a\0b", "\ud800", "x" * 121, 5)),
        ("answer", ANSWER | {"same": "yes"}),
        ("move", named | {"items": [0], "groups": [99]}),
        ("merge", named | {"groups": [0, 0]}),
        ("check", named | {"checked": "yes"}),
        ("undo", named),
        *((x, None) for x in ("groups?page=x", "members?number=1.5", "targets?near=240")),
    ]:
        status, reply = fetch(address, f"api/{path}", body)
        assert (status, bool(reply["error"])) == (400, True), (path, body)
    assert session.version == 0


def test_the_address_given_to_the_browser_works_once(session, monkeypatch):
    opened = []
    monkeypatch.setattr("webbrowser.open", opened.append)
    with serving(session) as server:
        server.open_browser().join()
        assert urlsplit(server.address).path.strip("/") not in opened[0]
        assert [fetch(opened[0], "")[0] for _ in range(2)] == [307, 403]
