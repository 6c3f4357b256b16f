"""An incident: the events of one fault, what people did about it, and the state that follows.

opened -> acknowledged -> raised -> acknowledged ...     while any of its events is open
ended, or no longer followed                             once none is; it can open again
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from calad_runtime.engines.events import PRIORITIES
from calad_runtime.model.inputs import iso

Line = dict[str, Any]  # one JSON object of what `watch` writes
State = Literal["opened", "raised", "acknowledged", "ended", "no longer followed"]
News = Literal["opened", "raised", "named", "ended"]
ALARMS = ("anomaly", "condition")  # the other kinds are "blind", "fault" and "fleet"
OUTCOMES = {"fault": "a real fault", "repaired": "repaired", "normal": "normal"}
ACCEPTED = "it was accepted as normal"


class StoredEvent(NamedTuple):
    at_s: float  # when it was first told
    model: str | None  # the trained model that raised it
    context_row: int | None  # from here on, its rows are kept
    first_row: int | None
    last_row: int | None
    body: Line  # as it now stands


class Action(NamedTuple):
    id: int
    at_s: float
    machine: str
    incident: str | None
    # "acknowledged", "accepted", "undone", "named", "silenced" or "retrained"; or, by `watch`,
    # "raised"
    action: str
    note: str
    detail: dict[str, Any]


def rank_of(line: Line, key: str = "priority") -> int:
    """A blind machine, a fault of the site and an event from before priorities are medium."""
    priority = line.get(key, line.get("priority"))
    return PRIORITIES.index(priority) if priority in PRIORITIES else 1


def ending_of(line: Line) -> str:
    """Only an alarm that has ended by itself is over."""
    if "reason" not in line:
        return "Over"
    return f"{'No longer followed' if is_unfollowed(line) else 'Closed'}: {line['reason']}"


def is_unfollowed(line: Line) -> bool:
    return bool(line["type"] == "alarm_closed" and line.get("reason", ACCEPTED) != ACCEPTED)


@dataclass
class Incident:
    id: str
    machine: str
    events: list[StoredEvent] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)

    def take(self, event: StoredEvent) -> News | None:
        """The one way in which it changes. Returns what that means to people, if anything."""
        line, was_open, before = event.body, self.is_open, self.highest_rank
        names, name = self.names, line.get("known_as")
        line["incident_id"] = self.id
        line["incident_start"] = self.events[0].body.get("start") if self.events else line["start"]
        line["incident_priority"] = PRIORITIES[max(before, rank_of(line))]
        if name or names:
            line["incident_names"] = list(dict.fromkeys(filter(None, [*names, name])))
        places = {own.body["id"]: place for place, own in enumerate(self.events)}
        place = places.get(line["id"], len(places))
        self.events = [*self.events[:place], event, *self.events[place + 1 :]]
        if line["is_open"] and 0 <= before < rank_of(line):
            self.actions.append(Action(0, event.at_s, self.machine, self.id, "raised", "", {}))
            return "raised"
        if self.is_open != was_open:
            return "opened" if self.is_open else "ended"
        return "named" if line["is_open"] and name and name not in names else None

    @property
    def names(self) -> list[str]:
        """The named faults that it has been like."""
        each = (own.body.get("incident_names", ()) for own in self.events)
        return list(dict.fromkeys(name for names in each for name in names))

    @property
    def state(self) -> State:
        if not self.is_open:
            return "no longer followed" if is_unfollowed(self.events[-1].body) else "ended"
        return "acknowledged" if self.is_seen else "raised" if self.actions else "opened"

    @property
    def is_open(self) -> bool:
        return any(own.body["is_open"] for own in self.events)

    @property
    def is_seen(self) -> bool:
        """A rise in priority undoes whatever people said before it."""
        return bool(self.actions) and self.actions[-1].action != "raised"

    @property
    def highest_rank(self) -> int:
        return max((rank_of(own.body, "incident_priority") for own in self.events), default=-1)

    @property
    def lead(self) -> Line:
        """The event that says most: now while it is open, and else of all its time."""
        lines = (own.body for own in self.events)
        return max(lines, key=lambda line: (line["is_open"], rank_of(line), line["kind"]))

    @property
    def priority(self) -> str:
        return PRIORITIES[rank_of(self.lead)]

    @property
    def start(self) -> str:
        return str(self.events[0].body.get("start") or iso(round(self.events[0].at_s)))

    @property
    def is_alarm(self) -> bool:
        return self.lead["kind"] in ALARMS

    @property
    def acceptance(self) -> Action | None:
        verdicts = [own for own in self.actions if own.action in ("accepted", "undone")]
        return verdicts[-1] if verdicts and verdicts[-1].action == "accepted" else None

    @property
    def outcome(self) -> str | None:
        """One of OUTCOMES, once a person has said."""
        said = [own.detail["outcome"] for own in self.actions if own.detail.get("outcome")]
        return "normal" if self.acceptance else next(reversed(said), None)

    @property
    def given_name(self) -> str | None:
        """What a person last called it."""
        said = [own.detail["fault"]["name"] for own in self.actions if own.action == "named"]
        return next(reversed(said), None)

    @property
    def verdict(self) -> str:
        if not self.is_seen:
            return "unseen" if self.is_alarm else ""
        return OUTCOMES.get(self.outcome or "", "acknowledged")
