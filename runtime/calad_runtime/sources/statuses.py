"""Which status beside a value means that it is bad. One that we do not know keeps its value."""

from __future__ import annotations

import re
from collections.abc import Iterable

from calad_runtime.model.spec import plain

BAD_WORD = re.compile(
    r"(bad|uncertain|invalid|questionable|stale|expired|not[ _]?(valid|connected|received)).*"
    r"|missing|no[ _]?(data|value)|i/o timeout|scan off|out of serv(ice)?"
    r"|(comm(s|unication)?|sensor|device|calc)[ _]?(fail(ed|ure)?|error|loss|lost)"
)
BAD_FLAGS = {"down", "fault", "stale", "null", "disabled"}
OPC_GOOD = range(192, 256)
OPC_BAD = (*range(32), *range(64, 96))  # and uncertain
OPC_UA_BAD = 2**30  # from here up, with uncertain
MOST_CODES = 12  # a column with more is a measurement


class Statuses:
    """Of one column. `named_bad` are the user's own."""

    def __init__(self, name: str, named_bad: Iterable[str] = ()) -> None:
        self._name = plain(name)
        self._named_bad = {_known(status) for status in named_bad}
        self._codes: set[int] = set()

    def see(self, statuses: Iterable[object]) -> None:
        for status in map(_known, statuses):
            if isinstance(status, int) and len(self._codes) <= MOST_CODES:
                self._codes.add(status)

    @property
    def is_opc(self) -> bool:
        others = [code for code in self._codes if code not in OPC_GOOD]
        is_flag = len(others) < len(self._codes) <= MOST_CODES
        return is_flag and all(code in OPC_BAD for code in others)

    def is_bad(self, given: object) -> bool:
        status = _known(given)
        if status in self._named_bad:
            return True
        if isinstance(status, str) and status.startswith("{"):  # a building system's set of flags
            flags = set(re.findall(r"\w+", status))
            return bool(flags & (BAD_FLAGS | {str(own).strip("{ }") for own in self._named_bad}))
        if isinstance(status, str):
            is_about_data = self._name != "status"  # a status of False is a pump that is off
            if status in ("false", "no", "error"):
                return is_about_data
            return bool(BAD_WORD.fullmatch(status))
        if self.is_opc:
            return status not in OPC_GOOD
        return OPC_UA_BAD <= status < 2**32 or (status == 0 and "valid" in self._name)


def _known(status: object) -> int | str:
    text = plain(str(status))
    return int(float(text)) if re.fullmatch(r"-?\d{1,18}(\.0*)?", text) else text
