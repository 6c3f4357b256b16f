"""The C interface, called as a C program would; and the Python reference to hold it against."""

import ctypes
import re
from ctypes import POINTER, byref, c_double, c_float, c_int, c_size_t, c_void_p

import numpy as np
import pytest

from calad_runtime import Detector
from calad_runtime.backends.native import Core, address, memory
from calad_runtime.engines.events import CAUSES
from calad_runtime.engines.interface import Columns
from calad_runtime.engines.structs import CoreEvent, Details, Options
from support import PERIOD_S, clock_s


class CResult(ctypes.Structure):
    _fields_ = (
        *((name, c_float) for name in ("score", "threshold")),
        *((name, c_int) for name in ("label", "condition", "drift")),
        *((name, c_void_p) for name in ("contribution", "stale")),
        ("events", POINTER(CoreEvent)),
        ("event_count", c_int),
    )


def at(array):
    return c_void_p(address(array)), c_size_t(array.nbytes)


class CStream:
    def __init__(self, model, kernel=None, **options):
        self._names, self._core = model.spec.names, Core(model)
        self.calls, self._model = self._core.library, c_void_p(self._core.model)
        self.has_kernel = (
            self.calls.calad_choose_kernel(self._model, kernel and kernel.encode()) == 0
        )
        self._memory, self.stream = memory(self.calls.calad_stream_bytes(self._model)), c_void_p()
        self.status = self.calls.calad_stream_open(
            self._model, byref(Options(**options)), *at(self._memory), byref(self.stream)
        )
        self.closed = []

    def push(self, rows, times_s=None):
        """Score, threshold, label, condition and drift, for each row."""
        result, found = CResult(), []
        push = self.calls.calad_push if times_s is None else self.calls.calad_push_at
        for place, row in enumerate(np.ascontiguousarray(rows)):
            time = [] if times_s is None else [c_double(times_s[place])]
            assert push(self.stream, at(row)[0], len(row), *time, byref(result)) == 0
            found.append(
                (result.score, result.threshold, result.label, result.condition, result.drift)
            )
            self.closed += [
                self._sketch(e) for e in result.events[: result.event_count] if not e.is_open
            ]
        return np.array(found).reshape(-1, 5)

    def open_events(self):
        return [self._sketch(event) for event in self._open()]

    def accept_all(self):
        return [self.calls.calad_accept(self.stream, byref(event)) for event in self._open()]

    def save(self):
        state = np.zeros(self.calls.calad_state_bytes(self._model), np.uint8)
        assert self.calls.calad_state_save(self.stream, *at(state)) == 0
        return state

    def restore(self, state):
        return self.calls.calad_status_text(
            self.calls.calad_state_restore(self.stream, *at(state))
        ).decode()

    def _open(self):
        events, count = POINTER(CoreEvent)(), c_int()
        assert self.calls.calad_open_events(self.stream, byref(events), byref(count)) == 0
        return events[: count.value]

    def _sketch(self, event):
        details, text = Details(), ctypes.create_string_buffer(300)
        assert self.calls.calad_event_details(self.stream, byref(event), byref(details)) == 0
        self.calls.calad_event_message(self._model, byref(event), text, c_size_t(300))
        channels = tuple(self._names[i] for i in event.channels[: event.channel_count])
        start_s = None if np.isnan(details.start_s) else details.start_s
        rows = event.start_row, event.end_row
        return (
            *rows,
            channels,
            CAUSES[event.cause],
            details.incident,
            start_s,
            text.value.decode(),
        )


def in_python(model, path=None, backend="cpu", **options):
    """The reference: a detector whose streams use nothing of the core."""
    detector = Detector(model, path, backend=backend, **options)
    detector.core = None
    return detector


def sketch(e):
    return e.start_row, e.end_row, e.channels, e.cause, e.incident, e.start_s, e.message


def assert_same_events(found, expected):
    assert len(found) == len(expected)
    for own, other in zip(found, expected, strict=True):
        for name in set(own.__slots__) - {"peak_row", "peak_s"}:  # equal peaks tip by rounding
            value = getattr(other, name)
            is_size = isinstance(value, float) and not name.endswith("_s")
            # A counter's two values come from one float32 window, so the larger sets the grain.
            grain = 1e-6 * max(1, abs(other.measured or 0) * (name == "expected"))
            wanted = pytest.approx(value, 2e-3, grain) if is_size else value
            assert getattr(own, name) == wanted, (name, own, other)


def assert_as_python(reference, model, values, restart_row, kernel=None, times_s=None, **options):
    """Float32 rounds differently, so a score just at a limit may tip: a few rows are granted."""
    first, second = CStream(model, kernel, **options), CStream(model, kernel, **options)
    parts = [None] * 2 if times_s is None else np.split(times_s, [restart_row])
    before = first.push(values[:restart_row], parts[0])
    assert second.restore(first.save()) == "no error"
    found = np.vstack([before, second.push(values[restart_row:], parts[1])])
    expected = reference.score(values, times_s)
    np.testing.assert_allclose(found[:, 0], expected.score, rtol=3e-3, atol=3e-3)
    np.testing.assert_allclose(found[:, 1], expected.threshold, rtol=1e-2)
    assert (found[:, 2] != expected.label).sum() <= 2
    np.testing.assert_array_equal(found[:, 3:], np.c_[expected.condition, expected.drift])
    events = first.closed + second.closed + second.open_events()
    wanted = list(map(sketch, expected.events))
    assert len(events) == len(wanted)
    for own, other in zip(
        *(sorted(e, key=lambda x: (x[0], bool(x[3]))) for e in (events, wanted)), strict=True
    ):
        np.testing.assert_allclose(own[:2], other[:2], atol=1)
        assert (set(own[2]), *own[3:6]) == (set(other[2]), *other[3:6])
        if own[3] and not re.search(r"\d{7}", other[6]):  # a huge number's last digits differ
            assert own[6] == other[6]
    return expected


def troubled(values, seed):
    """Steps, creep, noise, frozen and missing values, and extreme ones."""
    random, values = np.random.default_rng(seed), values.copy()
    spread = values.std(axis=0)
    for kind in random.permutation(7):
        first, channel = random.integers(len(values) - 300), random.integers(values.shape[1])
        part = values[first : first + random.integers(20, 1200), channel]
        changes = (
            part + 3 * spread[channel],
            part + np.linspace(0, 2, len(part)) * spread[channel],
            part + random.normal(size=len(part)) * spread[channel],
            part[0],
            np.nan,
            np.where(np.arange(len(part)) == 5, random.choice([1e9, -1e300, np.inf]), part),
            part * 0.8,
        )
        part[:] = changes[kind]
    values[random.random(values.shape) < 0.01] = np.nan
    values[(first := random.integers(len(values))) : first + 40] = np.nan
    return values


def irregular(rows, seed):
    """Times that skip, repeat, step back and pause."""
    odds = [0.97, 0.008, 0.008, 0.005, 0.003, 0.003, 0.003]
    steps = np.random.default_rng(seed).choice([1, 0, 0.3, 3, -2, 20, 100], rows, p=odds)
    return clock_s(1) + PERIOD_S * np.cumsum(steps)


def assert_same(found, expected):
    for name in Columns._fields:
        np.testing.assert_allclose(
            *(np.concatenate([getattr(r, name) for r in own]) * 1.0 for own in (found, expected)),
            rtol=2e-3,
            atol=2e-3,
            err_msg=name,
        )
    for name in ("opened", "raised", "events"):
        assert_same_events(
            *([e for r in own for e in getattr(r, name)] for own in (found, expected))
        )
