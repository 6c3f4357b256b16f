"""Which page answers which request, and who may change something."""

from __future__ import annotations

import hmac
import os
import re
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from html import escape
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlencode

from calad_runtime.errors import CaladError, InputError
from calad_runtime.site.actions import Operator
from calad_runtime.site.pages.history import Rights, history_page, incident_page
from calad_runtime.site.pages.html import page
from calad_runtime.site.pages.server import Reply, Request
from calad_runtime.site.pages.status import page_of
from calad_runtime.site.record.reader import Reader, reading
from calad_runtime.site.runner import Site
from calad_runtime.site.settings import Settings

PAGES = ("/history", "/incident")
ACTIONS = (
    "/acknowledge",
    "/accept",
    "/undo",
    "/silence",
    "/unsilence",
    "/acknowledge-all",
    "/confirm",
    "/repaired",
    "/name",
)
LEAST_TOKEN = 8
OTHER_HOST = "This page is not served under that name. Add it with --page-host."
MOST_WRONG_TOKENS, WRONG_TOKENS_S = 10, 60  # from anywhere, since a proxy hides who asks


def token_of(settings: Settings) -> str | None:
    file = settings.token_file
    token = Path(file).read_text("utf-8-sig").strip() if file else os.environ.get("CALAD_TOKEN")
    if (file or token) and len(token or "") < LEAST_TOKEN:
        raise InputError(
            f"The page's token is too short. Give it {LEAST_TOKEN} characters or more."
        )
    return token or None


class Routes:
    def __init__(self, site: Site, token: str | None) -> None:
        self._site, self._token, self._lock = site, token, threading.Lock()
        self._wrong_s: deque[float] = deque(maxlen=MOST_WRONG_TOKENS)
        # A browser keeps a proof of the token, never the token. Cookies do not keep to one port.
        self._cookie = f"calad{site.settings.metrics}"
        self._proof = hmac.new(os.urandom(32), (token or "").encode(), "sha256").hexdigest()

    def __call__(self, request: Request) -> Reply | None:
        """None for a path that is not ours."""
        if not self._is_for_us(request):
            return _refusal(HTTPStatus.MISDIRECTED_REQUEST, OTHER_HOST)
        if request.path == "/status" and request.method == "GET":
            return Reply(HTTPStatus.OK, page_of(self._site, request.fields.get("q", "")))
        if request.path not in (*PAGES, *ACTIONS):
            return None
        if (request.method == "POST") != (request.path in ACTIONS):
            return _refusal(HTTPStatus.METHOD_NOT_ALLOWED, "Changes need a POST, and pages a GET.")
        if request.method == "POST" and self._is_guessing(request):
            return _refusal(HTTPStatus.TOO_MANY_REQUESTS, "Too many wrong tokens. Wait a minute.")
        if request.method == "POST" and (why := self._why_refused(request)):
            return _refusal(HTTPStatus.FORBIDDEN, why)
        try:
            with reading(self._site.recorder.path) as record:
                operator = Operator(
                    record, list(self._site.machines.values()), request.fields.get("by", "")
                )
                if request.method == "GET":
                    return Reply(HTTPStatus.OK, self._page(request, record, operator))
                with self._lock:
                    target = _act(request, record, operator)
        except (CaladError, OSError) as error:
            return _refusal(HTTPStatus.BAD_REQUEST, str(error))
        cookie = f"{self._cookie}={self._proof}; HttpOnly; SameSite=Strict"
        return Reply(HTTPStatus.SEE_OTHER, "", {"Location": target, "Set-Cookie": cookie})

    def _page(self, request: Request, record: Reader, operator: Operator) -> str:
        rights: Rights = "granted" if self._has_token(request) else "ask" if self._token else "none"
        if request.path == "/incident":
            return incident_page(record, operator, request.fields.get("id", ""), rights)
        number = request.fields.get("page", "")[:9]
        machine = request.fields.get("machine")
        count = int(number) if number.isdecimal() else 0
        return history_page(record, machine, count, rights, operator)

    def _why_refused(self, request: Request) -> str | None:
        if not self._token:
            return "This page is read-only. Set CALAD_TOKEN to make changes here."
        origin, host = request.headers.get("Origin", ""), request.headers.get("Host")
        if not host or origin not in (f"http://{host}", f"https://{host}"):
            return "A change must come from this page itself."
        if self._has_token(request):
            return None
        self._wrong_s.append(time.monotonic())
        return "The token is wrong. Go back, and try again."

    def _is_for_us(self, request: Request) -> bool:
        """Another site can point its own name at this address, and so read it through a browser."""
        settings, host = self._site.settings, request.headers.get("Host", "")
        name = re.sub(r":\d*$", "", host).lower()
        own = {"localhost", socket.gethostname(), settings.metrics_host, *settings.page_host}
        if name in map(str.lower, own) or re.fullmatch(r"[\d.]*|\[.*\]", name):
            return True
        # Beyond loopback, a name without a dot is the plant's own, and Prometheus may use any.
        is_loopback = re.fullmatch(r"localhost|::1|127\..*", settings.metrics_host)
        return not is_loopback and ("." not in name or request.path == "/metrics")

    def _is_guessing(self, request: Request) -> bool:
        """A browser that has given the token before is never locked out."""
        is_full = len(self._wrong_s) == MOST_WRONG_TOKENS
        is_locked = is_full and time.monotonic() - self._wrong_s[0] < WRONG_TOKENS_S
        return is_locked and not self._has_token(request._replace(fields={}))

    def _has_token(self, request: Request) -> bool:
        cookies = (
            own.strip().partition("=") for own in request.headers.get("Cookie", "").split(";")
        )
        pairs = [(value, self._proof) for name, _, value in cookies if name == self._cookie]
        if request.method == "POST":
            pairs.append((request.fields.get("token", ""), self._token or ""))
        return bool(self._token) and any(
            hmac.compare_digest(a.encode(), b.encode()) for a, b in pairs
        )


def _act(request: Request, record: Reader, operator: Operator) -> str:
    """Returns the page to show next."""
    fields, note = request.fields, request.fields.get("note", "")
    on_incident: dict[str, Callable[[str, str], object]] = {
        "/acknowledge": operator.acknowledge,
        "/confirm": partial(operator.acknowledge, outcome="fault"),
        "/repaired": partial(operator.acknowledge, outcome="repaired"),
        "/accept": operator.accept,
        "/undo": operator.undo,
        "/name": lambda id, _: operator.name(id, fields.get("name", ""), fields.get("advice", "")),
    }
    if request.path in on_incident:
        on_incident[request.path](fields.get("id", ""), note)
        return f"incident?{urlencode({'id': fields.get('id')})}"
    machine = fields.get("machine", "")
    if request.path == "/acknowledge-all":
        for incident in record.incidents(machine, unseen=True):
            operator.acknowledge(incident.id, note)
    else:
        operator.silence(
            machine, fields.get("for", "") if request.path == "/silence" else "0", note
        )
    return f"history?{urlencode({'machine': machine})}"


def _refusal(status: HTTPStatus, why: str) -> Reply:
    return Reply(status, page(status.phrase, f'<p class="problem">{escape(why)}</p>'))
