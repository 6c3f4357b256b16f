"""Each channel keeps to one sender, so that a stray message or a second machine is never scored."""

from __future__ import annotations

from collections.abc import Sequence

MOST_CREDIT = 8  # messages; a sender that was renamed loses so many
MOST_SENDERS = 10_000


class Senders:
    """A vote. A sender's own message counts twice for it, and a rival's once against it."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._owners: list[str | None] = [None] * len(names)
        self._credit: dict[str | None, int] = {}

    def admit(self, sender: str, places: list[int]) -> None:
        """Raises ValueError while another sender holds one of these channels."""
        owners, credit, weight = self._owners, self._credit, len(places)
        if owners.count(sender) < len(owners):
            rivals = {owners[place]: place for place in places if owners[place] != sender}
            for rival in list(rivals):
                if _is_same(rival, sender):
                    credit[sender] = max(credit.get(sender, 0), credit.get(rival, 0))
                    del rivals[rival]
                else:
                    credit[rival] = credit.get(rival, 0) - weight
            for rival, place in rivals.items():
                if credit[rival] > 0:
                    raise ValueError(
                        f"{self._names[place]!r} comes from {rival!r}, so {sender!r} is skipped: "
                        "it would mix two machines"
                    )
            for place in places:
                owners[place] = sender
            if len(credit) > MOST_SENDERS:
                credit = self._credit = {own: credit.get(own, 0) for own in owners}
        before = max(credit.get(sender, 0), 0)
        credit[sender] = max(before, min(before + 2 * weight, MOST_CREDIT * weight))


def _is_same(one: str | None, other: str) -> bool:
    """A message with a single channel adds that channel's path to its sender's name."""
    if one is None:
        return False
    shorter, longer = sorted((one, other), key=len)
    return not shorter or longer.startswith(f"{shorter} ")
