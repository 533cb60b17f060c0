"""The page's addresses, and the checking of what it sends."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Mount, Route

from torchcp.app.review import downloads, edits, views
from torchcp.app.review.groups import Groups
from torchcp.app.review.guard import Guard
from torchcp.app.review.record import Answer
from torchcp.app.review.session import Session, StaleError
from torchcp.app.review.views import Json

_STATIC = Path(__file__).with_name("static")
# Not `mimetypes`, which on Windows may call a script plain text.
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def build_app(session: Session, token: str) -> Guard:
    """Return the ASGI app that serves a session under ``/token/``."""
    routes = [
        Route("/api/{view}", _view),
        Route("/api/{change}", _change, methods=["POST"]),
        Route("/pictures/{size}/{row:int}", _picture),
        Route("/export/folders.zip", _folders),
        Route("/export/{name}", _export),
        Route("/", _static),
        Route("/{name}", _static),
    ]
    handlers = dict.fromkeys((ValueError, OSError, MemoryError), _refusal)
    app = Starlette(routes=[Mount(f"/{token}", routes=routes)], exception_handlers=handlers)
    app.state.session = session
    return Guard(app, token)


def _static(request: Request) -> Response:
    files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}
    path = _chosen(files, request.path_params.get("name", "index.html"))
    return Response(path.read_bytes(), media_type=_TYPES[path.suffix])


def _picture(request: Request) -> Response:
    items, row = request.app.state.session.collection.items, request.path_params["row"]
    if items.modality != "image" or row >= len(items):
        raise HTTPException(404)
    side = _chosen(downloads.SIDES, request.path_params["size"])
    kept = {"cache-control": "private, max-age=3600"}  # The next run has another token.
    return Response(downloads.picture(items.contents[row], side), 200, kept, "image/jpeg")


def _export(request: Request) -> Response:
    _chosen(downloads.EXPORTS, name := request.path_params["name"])
    content = downloads.export(request.app.state.session, name)
    return Response(content, 200, _saved_as(name), "application/octet-stream")


def _folders(request: Request) -> Response:
    if (session := request.app.state.session).collection.items.modality != "image":
        raise HTTPException(404)
    pieces = downloads.folders(session)
    return StreamingResponse(pieces, 200, _saved_as("folders.zip"), "application/zip")


def _saved_as(name: str) -> dict[str, str]:
    return {"content-disposition": f'attachment; filename="{name}"'}


def _view(request: Request) -> Response:
    session, query = request.app.state.session, request.query_params
    page, version = max(int(query.get("page", 0)), 0), session.version
    group = int(query["number"]) if "number" in query else None
    find, backwards = query.get("find", "").strip(), query.get("first") == "doubtful"
    choices: dict[str, Callable[[], Json]] = {
        "state": dict,
        "groups": lambda: views.overview(session, page, find),
        "targets": lambda: views.targets(session, int(query.get("near", 0)), find),
        "members": lambda: views.members(session, group, page, find, backwards=backwards),
        "answers": lambda: views.answers(session, page),
    }
    found = _chosen(choices, request.path_params["view"])()
    # The older version: a change by another tab meanwhile may be missing from what was found.
    return _json(found | {"state": views.state(session) | {"version": version}})


async def _change(request: Request) -> Response:
    try:
        body = await request.json()
    except RecursionError:
        body = None
    if not isinstance(body, dict):
        raise ValueError("The request must be a JSON object.")
    session, change = request.app.state.session, request.path_params["change"]
    return await run_in_threadpool(lambda: _json(_apply(session, change, body)))


def _apply(session: Session, change: str, body: Json) -> Json:
    rows = range(len(session.collection.items))

    def numbers(key: str, known: Any) -> list[int]:
        values = _field(body, key, list)
        if not values or not all(type(each) is int and each in known for each in values):
            raise ValueError(f"{key!r} must list some of the collection's {key} by number.")
        return values

    def group(groups: Groups) -> int:
        return numbers("groups", groups.members)[0]

    def name() -> str:
        return _field(body, "name", str)

    choices: dict[str, Callable[[Groups], Groups]] = {
        "name": lambda groups: edits.name(groups, group(groups), name()),
        "check": lambda groups: edits.check(groups, group(groups), _field(body, "checked", bool)),
        "move": lambda groups: edits.move(groups, numbers("items", rows), group(groups)),
        "split": lambda groups: edits.split(groups, numbers("items", rows), name()),
        "merge": lambda groups: edits.merge(groups, numbers("groups", groups.members)),
    }
    done: Json = {}
    if change == "answer":
        if len(pair := numbers("items", rows)) != 2:
            raise ValueError("A question is about two items.")
        session.answer(Answer(pair[0], pair[1], _field(body, "same", bool, type(None))))
    elif change == "undo":
        done["undone"] = session.undo(_field(body, "version", int))
    else:
        how = _chosen(choices, change)
        done["reversed"] = session.edit(_field(body, "version", int), change, how)
    return done | {"state": views.state(session)}


def _field(body: Json, key: str, *kinds: type) -> Any:
    if key not in body or type(body[key]) not in kinds:
        raise ValueError(f"The request lacks {key!r}, or has the wrong kind of value for it.")
    return body[key]


def _chosen(choices: dict[str, Any], name: str) -> Any:
    if name not in choices:
        raise HTTPException(404)
    return choices[name]


def _refusal(_: Request, error: Exception) -> Response:
    if isinstance(error, OSError):
        reason = error.strerror or error
        return _json({"error": f"Not saved: {reason}. Everything before it is safe."}, 507)
    return _json({"error": str(error)}, 409 if isinstance(error, StaleError) else 400)


def _json(content: Json, status: int = 200) -> Response:
    # Escaped to ASCII, since a file's name need not be Unicode.
    return Response(json.dumps(content), status, media_type="application/json")
