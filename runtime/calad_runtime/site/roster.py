"""Which machines a site has and had, and where each keeps its state."""

from __future__ import annotations

import os
import time
from dataclasses import replace
from pathlib import Path

from calad_runtime.errors import CaladError
from calad_runtime.model.knowledge import NamedFault
from calad_runtime.site.incident import Action
from calad_runtime.site.journal import Journal
from calad_runtime.site.keeper import Keeper
from calad_runtime.site.models import stamp_of
from calad_runtime.site.outbox import Outbox
from calad_runtime.site.record.reader import Reader
from calad_runtime.site.record.recorder import Recorder
from calad_runtime.site.record.track import Track
from calad_runtime.site.record.upkeep import StateClaims
from calad_runtime.site.settings import Machine, Settings, read_site

REMOVED, STATE_LOST = "the machine was removed from the site", "its state was lost"
LOOK_EVERY_S = 10  # for new models or files that fit a pattern


class Keepers(dict[str | None, Keeper]):
    """One for each machine. That without a name is the site's own, and lists the others' states."""

    def __init__(
        self, settings: Settings, outbox: Outbox, recorder: Recorder, *, only_checks: bool
    ) -> None:
        self._outbox, self._recorder, self._only_checks = outbox, recorder, only_checks
        states = [Path(own.state).resolve() for own in settings.machines if own.state]
        state = settings.machines[0].state if settings.machines[0].name is None else None
        if states and settings.path and not recorder.file:
            folder = os.path.commonpath([own.parent for own in states])
            state = os.path.join(folder, f".{Path(settings.path).stem}.site")
        self._action_id, self._named_id, self.claims = 0, 0, StateClaims()
        self._silences: dict[str | None, Action] = {}
        self.named: list[NamedFault] = []  # by people, on any machine
        self.site = self.of(None, state)
        self.listed: dict[str | None, str | None] = self.site.facts.setdefault("machines", {})

    def of(self, name: str | None, state: str | None) -> Keeper:
        state = state and os.path.abspath(state)
        file = Path(state) if state and not self._only_checks else None
        if file:
            self.claims.claim(file)
        if name not in self:
            journal = Journal(self._outbox.post, self._outbox, name, Track(self._recorder, name))
            self[name], self._action_id = Keeper(journal, file), 0
            if name in self._silences:
                journal.hear(self._silences[name])
        self[name].file = file if name else self[name].file
        if name:
            self.listed[name] = state
        return self[name]

    def close_orphans(self, names: set[str | None]) -> None:
        """Nothing else would close the events of a machine that is gone, or whose state is."""
        for name in set(self.listed) - names:
            journal = self.of(name, self.listed[name]).journal
            for line in journal.current():
                journal.close(line, REMOVED)
            if not any(journal.to_json()["owed"].values()):
                del self.listed[name]
        stored = self._recorder.read(Reader.open_events) if self._recorder.flush() else None
        for line in stored or ():
            journal = self.of(name := line.get("machine"), self.listed.get(name)).journal
            if line["id"] not in journal.open:
                journal.close(line, REMOVED if name and name not in names else STATE_LOST)
        self.site.save_or_say()

    def hear_people(self) -> None:
        """What they did is in the record."""
        for action in self._recorder.read(lambda own: own.actions_after(self._action_id)) or ():
            self._action_id, name = action.id, action.machine or None
            if action.action == "silenced":
                self._silences[name] = action
            if action.action == "named" and action.id > self._named_id:
                self._named_id = action.id
                self.named.append(NamedFault.from_dict(action.detail["fault"]))
            if name in self:
                self[name].journal.hear(action)


class SiteFile:
    """Reads the site's file again when it changes. What it says counts once it has said it twice,
    since an editor may be in the middle of writing, or a logger of rotating."""

    def __init__(self, settings: Settings) -> None:
        self._path, self._read_s = str(settings.path), time.monotonic()
        self._stamp = stamp_of(self._path)
        self._first = replace(read_site(Path(self._path)), machines=[])
        self._said: dict[str | None, dict[str, object]] = {}
        self._is_settled = True
        self.error: str | None = None

    def machines(
        self, running: dict[str | None, Machine], *, insists: bool
    ) -> list[Machine] | None:
        """If they differ from those that run."""
        stamp, now_s = stamp_of(self._path), time.monotonic()
        is_due = insists or stamp != self._stamp or now_s - self._read_s > LOOK_EVERY_S
        if self._is_settled and not is_due:
            return None
        self._stamp, self._read_s = stamp, now_s
        try:
            settings = read_site(Path(self._path))
        except (CaladError, OSError) as error:
            self.error, self._is_settled = f"{error} The site runs on as it was.", True
            return None
        said = {own.name: vars(own) for own in settings.machines}
        rest = replace(settings, machines=[])
        self.error = None if rest == self._first else "Only its machines change without a restart."
        is_new = said != {name: vars(own) for name, own in running.items()}
        self._is_settled, self._said = not is_new or said == self._said, said
        return settings.machines if is_new and self._is_settled else None
