"""The ticks that the next windows need, and which channels they hold in full."""

from __future__ import annotations

import numpy as np

from calad_runtime.arrays import Flags, Floats
from calad_runtime.model.spec import ABSENT, Spec

SPARE_ROWS = 32  # room behind the window, so that most pushes move no old row


class Recent:
    STATE = ("lead", "present_ticks")

    def __init__(self, streams: int, spec: Spec) -> None:
        self._window = spec.window
        self._monitored = np.array([channel.role == "monitored" for channel in spec.channels])
        self._rows = np.full((streams, spec.window + SPARE_ROWS, len(spec.channels)), ABSENT)
        self._end = spec.window - 1
        self.present_ticks = np.zeros((streams, 1, len(spec.channels)), np.int64)
        self.is_whole = False  # every channel fills the window

    @property
    def lead(self) -> Floats:
        return self._rows[:, self._end - self._window + 1 : self._end]

    @lead.setter
    def lead(self, rows: Floats) -> None:
        self.lead[:], self.is_whole = rows, False

    def resumes(self, missing: Flags, restarts: Flags | None) -> Flags:
        """(streams, ticks): the first values after a gap, or after a time without any."""
        was_dead = (self.lead[:, -1:, self._monitored] == ABSENT).all(axis=-1)
        dead = np.hstack([was_dead, missing[..., self._monitored].all(axis=-1)])
        resumes: Flags = (dead[:, :-1] if restarts is None else dead[:, :-1] | restarts) & ~dead[
            :, 1:
        ]
        return resumes

    def fill(self, streams: Flags, tick: Floats) -> None:
        """Let one tick stand in for the window before it, so that a start is scored at once."""
        self.lead[streams] = np.nan_to_num(tick[streams], nan=ABSENT)[:, None]
        self.present_ticks[streams] = self._window * ~np.isnan(tick[streams])[:, None]

    def left_out(self, missing: Flags, restarts: Flags | None) -> tuple[Flags, Flags]:
        """The channels that each tick's window lacks, and the ticks that leave nothing to score."""
        place = np.arange(1, missing.shape[1] + 1)[:, None]
        broken_at = np.where(missing, place, -self.present_ticks)
        if restarts is not None:
            broken_at[:, restarts] = np.maximum(broken_at, place - 1)[:, restarts]
        present_ticks = np.minimum(place - np.maximum.accumulate(broken_at, axis=1), self._window)
        stale = present_ticks < self._window
        self.present_ticks = present_ticks[:, -1:].copy()
        self.is_whole = not stale[:, -1].any()
        blind = stale[..., self._monitored].all(axis=-1)
        return np.where(blind[..., None], missing, stale), blind

    def extend(self, values: Floats) -> Floats:
        """The new ticks, after enough old ones to fill the first window."""
        lead_rows, end = self._window - 1, self._end + values.shape[1]
        if end <= self._rows.shape[1]:
            self._rows[:, self._end : end] = values
            series, self._end = self._rows[:, self._end - lead_rows : end], end
            return series
        series = np.concatenate([self.lead, values], axis=1)
        self._rows[:, :lead_rows], self._end = series[:, -lead_rows:], lead_rows
        return series
