"""Serves the metrics on loopback, from the last status that the daemon built."""

import socket
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from scheduler.monitoring.background import Warn
from scheduler.monitoring.metrics import render_metrics
from scheduler.monitoring.status import Status

_ADDRESS = "127.0.0.1"
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_POLL_S = 3600.0  # `close` wakes the server itself.


class Endpoint:
    def __init__(self, port: int, warn: Warn) -> None:
        self._port, self._warn = port, warn
        self._server: _Server | None = None
        self._has_warned = False

    def observe(self, status: Status) -> None:
        """A port that is taken is tried again each time."""
        if self._server:
            self._server.status = status
            return
        try:
            self._server = _Server(self._port, status)
        except OSError as error:
            if not self._has_warned:
                self._warn(f"cannot serve metrics at {_ADDRESS}:{self._port}: {error.strerror}")
            self._has_warned = True
        else:
            threading.Thread(target=self._server.serve_forever, args=(_POLL_S,), daemon=True).start()

    def close(self) -> None:
        if server := self._server:
            self._server = None
            server.socket.shutdown(socket.SHUT_RDWR)
            server.shutdown()
            server.server_close()


class _Server(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, port: int, status: Status) -> None:
        self.status = status
        super().__init__((_ADDRESS, port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        if self.path.partition("?")[0] != "/metrics":
            self.send_error(HTTPStatus.NOT_FOUND, "The metrics are at /metrics")
            return
        body = render_metrics(self.server.status)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", _CONTENT_TYPE)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes would drown the log."""
