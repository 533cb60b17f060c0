"""Lets in only the user's own browser tab."""

import secrets
from collections.abc import Mapping

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LARGEST_BODY = 1 << 20  # Bytes: room for a selection of 100,000 items.
_HEADERS = {
    "content-security-policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


class Guard:
    """ASGI middleware in front of an app that is mounted at ``/token/``.

    The token is in the path and not in a cookie, which a browser would also send to every other
    port of the machine.

    Attributes:
        ticket: A path that leads to the token once. The browser is started with this one, since
            other users of a machine can read a command's arguments.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token, self._ticket_used = app, token, False
        self.ticket = secrets.token_urlsafe(24)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        app = self._intercept(scope["path"], Headers(scope=scope)) or self._app
        await app(scope, receive, send_with_headers)

    def _intercept(self, path: str, headers: Mapping[str, str]) -> Response | None:
        # Any port will do, for `ssh -L`. Another name is a site that points its own name at us.
        host = headers.get("host", "")
        name, _, port = host.partition(":")
        if name not in ("127.0.0.1", "localhost") or not (port or "80").isdecimal():
            return PlainTextResponse("This page is served to 127.0.0.1 only.", 403)
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return PlainTextResponse("Requests from other sites are refused.", 403)
        key = path.removeprefix("/").partition("/")[0]
        if not self._ticket_used and _matches(key, self.ticket):
            self._ticket_used = True
            return RedirectResponse(f"/{self._token}/")
        if not _matches(key, self._token):
            return PlainTextResponse("Open the address that `torchcp review` printed.", 403)
        # The server reads no more of a body than its stated length.
        if "transfer-encoding" in headers or int(headers.get("content-length", 0)) > LARGEST_BODY:
            return PlainTextResponse("The request is too large, or does not state its size.", 413)
        return None


def _matches(given: str, secret: str) -> bool:
    return given.isascii() and secrets.compare_digest(given, secret)
