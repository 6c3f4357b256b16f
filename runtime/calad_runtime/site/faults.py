"""What is wrong with the site itself, such as a full disk or a target that takes nothing."""

from __future__ import annotations

import sys
import time
from contextlib import suppress
from pathlib import Path

from calad_runtime.site.journal import Journal

LASTING_S = 10


class Faults:
    """Each shows at once on the page, in a record and on standard error. One that lasts opens an
    event, so people are told through whatever still works."""

    def __init__(self, journal: Journal, record: Path | None = None) -> None:
        self._journal = journal
        # A record that fails cannot store that people were told so. An empty file can.
        self._flag = record and Path(f"{record}.failed")
        if self._flag and self._flag.exists():
            journal.is_durable = False
            journal.begin("fault", "record", "record: it could not be written", is_told=True)
            journal.is_durable = True
        self._since_s: dict[str, float] = {}
        self._started_s = time.monotonic()
        self.current: dict[str, str] = {}

    def tell(self, *, deliveries: dict[str, str], files: dict[str, str]) -> None:
        """All that is wrong now, by its topic."""
        now_s, self.current = time.monotonic(), deliveries | files
        for topic, detail in self.current.items():
            if topic not in self._since_s:
                self.mention(topic, detail, "undelivered" if topic in deliveries else "file_error")
            if now_s - self._since_s.setdefault(topic, now_s) > LASTING_S:
                self._journal.begin("fault", topic, f"{topic}: {detail[:300].rstrip('.')}")
                if topic == "record" and self._flag:
                    with suppress(OSError):
                        self._flag.touch()
        self._since_s = {topic: self._since_s[topic] for topic in self.current}
        if now_s - self._started_s > LASTING_S:  # one from before a restart may yet show again
            for record in self._journal.current():
                if record["kind"] == "fault" and record["topic"] not in self.current:
                    self._journal.close(record, "it works again")
                    if record["topic"] == "record" and self._flag:
                        with suppress(OSError):
                            self._flag.unlink()

    def mention(self, topic: str, detail: str, kind: str = "file_error") -> None:
        self._journal.say(kind, target=topic, detail=detail[:300])
        print(f"{topic}: {detail}", file=sys.stderr)
