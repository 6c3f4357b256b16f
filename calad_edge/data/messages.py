"""What the workstation tells its user along the way."""

from collections.abc import Callable, Sequence

Notify = Callable[[str], None]


def listed(names: Sequence[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
