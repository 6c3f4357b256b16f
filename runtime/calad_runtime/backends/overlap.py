"""Lets the stages of a long job overlap."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")
END: Any = object()


def ahead(items: Iterable[Item], count: int, *, in_thread: bool) -> Generator[Item, None, None]:
    """The same items, made ahead: up to `count` exist that the caller has not finished with."""
    source = iter(items)
    if not in_thread:
        made = deque(islice(source, count))
        while made:
            yield made.popleft()
            made.extend(islice(source, 1))
        return
    helper = ThreadPoolExecutor(1)
    try:
        pending = deque(helper.submit(next, source, END) for _ in range(count))
        while (item := pending.popleft().result()) is not END:
            yield item
            pending.append(helper.submit(next, source, END))
    finally:
        helper.shutdown(cancel_futures=True)
