"""What every source offers, and the queue between its thread and the one that scores."""

from __future__ import annotations

import importlib
import queue
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from calad_runtime.errors import CaladError, InputError

POLL_S = 0.1
FIRST_RETRY_S, LONGEST_RETRY_S = 1, 30


@dataclass(frozen=True)
class Message:
    values: dict[str, Any]  # by channel name
    time: Any = None
    single: bool = False  # one channel's value, to be gathered with the others' into a row
    bookmark: Any = None  # where the source goes on after this message


@dataclass(frozen=True)
class Notice:
    kind: str  # "connected", "disconnected", "malformed" or "ended"
    detail: str = ""


@dataclass(frozen=True, kw_only=True)
class Access:
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class Inbox:
    def __init__(self, size: int) -> None:
        self.queue: queue.Queue[Message | Notice | CaladError] = queue.Queue(size)
        self.stop = threading.Event()
        self.dropped = 0

    def offer(self, item: Message | Notice | CaladError) -> None:
        """For a source that cannot wait: in a full queue, the oldest message gives way."""
        if self.queue.full():
            with suppress(queue.Empty):
                self.queue.get_nowait()
                self.dropped += 1
        self.put(item)

    def put(self, item: Message | Notice | CaladError) -> None:
        while not self.stop.is_set():
            with suppress(queue.Full):
                return self.queue.put(item, timeout=POLL_S)
        return None


class Source(Protocol):
    repeats_values: bool  # it reports changes only, so a value stands until the next

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        """Deliver until `inbox.stop` is set, and reconnect meanwhile. Runs in its own thread."""


def import_extra(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {package}, which is not installed. Run: pip install {package}"
        ) from error


def retry_delays_s() -> Iterator[float]:
    delay_s = FIRST_RETRY_S
    while True:
        yield delay_s
        delay_s = min(2 * delay_s, LONGEST_RETRY_S)
