"""A small HTTP server, for the pages and the metrics."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from email.message import Message
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from calad_runtime.errors import InputError
from calad_runtime.site.pages.html import POLICY

MOST_FORM_BYTES = 16_384
HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Request(NamedTuple):
    method: str
    path: str
    fields: dict[str, str]  # of the query, or of a POST's form
    headers: Message


class Reply(NamedTuple):
    status: HTTPStatus
    body: str
    headers: Mapping[str, str] = {}


def start_server(answer: Callable[[Request], Reply], host: str, port: int) -> None:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            self._answer(self.path.partition("?")[2])

        def do_POST(self) -> None:
            length = self.headers.get("Content-Length", "0")
            if not (length.isdecimal() and int(length[:20]) <= MOST_FORM_BYTES):
                return self.send_error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
            return self._answer(self.rfile.read(int(length)).decode(errors="replace"))

        def _answer(self, form: str) -> None:
            fields = dict(parse_qsl(form, keep_blank_values=True))
            reply = answer(Request(self.command, self.path.partition("?")[0], fields, self.headers))
            with suppress(ConnectionError):  # the browser has moved on
                self.send_response(reply.status)
                for name, value in {**HEADERS, **reply.headers}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply.body.encode(errors="replace"))

        def log_message(self, *_: Any) -> None:
            """Standard error is for the user's messages."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, port), Handler)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot serve metrics on {host}:{port} ({error}). Choose another --metrics port."
        ) from error
    threading.Thread(target=server.serve_forever, daemon=True).start()
