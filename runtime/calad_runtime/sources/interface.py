"""What every source offers, and the queue between its thread and the one that scores."""

from __future__ import annotations

import importlib
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from calad_runtime.errors import CaladError, InputError

POLL_S = 0.1
FIRST_RETRY_S, LONGEST_RETRY_S = 1, 30
# A snapshot is what stood when we connected; a retained message is of any age; a repeat is one
# that a broker may have delivered before.
Age = Literal["new", "snapshot", "retained", "repeat"]


@dataclass(frozen=True)
class Message:
    values: dict[str, Any]  # by channel name
    time: Any = None
    single: bool = False  # one channel's value, to be gathered with the others' into a row
    bookmark: Any = None  # where the source goes on after this message
    origin: str = ""  # who sent it; a channel must keep to one
    age: Age = "new"


@dataclass(frozen=True)
class Notice:
    kind: str  # "connected", "disconnected", "refused", "malformed", "undelivered" or "ended"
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
        self.wake: Callable[[], None] = lambda: None  # called after each item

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
                self.queue.put(item, timeout=POLL_S)
                return self.wake()
        return None


class Source(Protocol):
    @property
    def repeats_values(self) -> bool | None:
        """It reports changes only, so a value stands until the next. None: some tags may."""

    def run(self, inbox: Inbox, bookmark: Any) -> None:
        """Deliver until `inbox.stop` is set, and reconnect meanwhile. Runs in its own thread."""


def import_extra(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {package}, which is not installed. Run: pip install {package}"
        ) from error


def keep_connected(inbox: Inbox, session: Callable[[Callable[[], None]], None]) -> None:
    """Run sessions until the stop. Each calls its argument once it is connected.

    An InputError is the user's mistake at first; later, the server may just be starting. What a
    server may not have loaded yet is a LookupError.
    """
    delays_s, ever_connected = retry_delays_s(), False

    def on_connected() -> None:
        nonlocal delays_s, ever_connected
        delays_s, ever_connected = retry_delays_s(), True
        inbox.offer(Notice("connected"))

    while not inbox.stop.is_set():
        try:
            session(on_connected)
        except Exception as error:  # a network fails in many ways
            is_mistake = isinstance(error, InputError) and not ever_connected
            is_ours = type(error) in (InputError, LookupError, ConnectionError)
            why = str(error) if is_ours else f"{type(error).__name__}: {error}"
            inbox.offer(Notice("refused" if is_mistake else "disconnected", why[:300]))
            inbox.stop.wait(next(delays_s))


def retry_delays_s() -> Iterator[float]:
    delay_s = FIRST_RETRY_S
    while True:
        yield delay_s
        delay_s = min(2 * delay_s, LONGEST_RETRY_S)
