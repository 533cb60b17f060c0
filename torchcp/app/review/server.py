"""Serving a session on the loopback interface."""

import secrets
import socket
import threading
import webbrowser
from contextlib import suppress

import uvicorn

from torchcp.app.review.app import build_app
from torchcp.app.review.session import Session

_HOST = "127.0.0.1"


def listen(port: int) -> socket.socket:
    """Take a port, or with 0 any free one. That can fail, so it comes before the slow part."""
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        raise ValueError(
            f"Port {port} cannot be used: {error.strerror}. Give another --port, or none."
        ) from error
    # Connections inherit this. Without it, a reply's body can wait 40 ms behind its header.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class Server:
    """The page of one session.

    Attributes:
        address: Where the page is, with the token that lets its holder in.
    """

    def __init__(self, session: Session, listener: socket.socket) -> None:
        token, self._listener = secrets.token_urlsafe(24), listener
        app, root = build_app(session, token), f"http://{_HOST}:{listener.getsockname()[1]}"
        self.address, self._first_address = f"{root}/{token}/", f"{root}/{app.ticket}"
        config = uvicorn.Config(
            app,
            http="h11",  # Bounds the size of the headers.
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            proxy_headers=False,
            timeout_graceful_shutdown=5,
        )
        self._server = uvicorn.Server(config)

    def open_browser(self) -> threading.Thread:
        """Open the page from a thread, since some browsers do not return until they are closed."""
        opener = threading.Thread(target=webbrowser.open, args=[self._first_address], daemon=True)
        opener.start()
        return opener

    def run(self) -> None:
        """Serve until Ctrl-C or :meth:`stop`."""
        with suppress(KeyboardInterrupt):
            self._server.run([self._listener])

    def stop(self) -> None:
        self._server.should_exit = True
