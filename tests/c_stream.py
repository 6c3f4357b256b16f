"""The C interface, called as a C program would."""

import ctypes
from ctypes import POINTER, byref, c_double, c_float, c_int, c_int32, c_int64, c_size_t, c_void_p

import numpy as np
from calad_runtime.stream.health import CAUSES

from calad_runtime import Detector
from calad_runtime.backends.native import Core, address, memory


class Options(ctypes.Structure):
    _fields_ = (
        *((n, c_double) for n in ("sensitivity", "false_alarms", "threshold")),
        ("is_fixed", c_int),
    )


class CEvent(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("start_row", "end_row", "peak_row")),
        *((name, c_double) for name in ("peak_score", "threshold", "measured", "expected")),
        *((name, c_int32) for name in ("kind", "cause", "is_open", "channel_count")),
        ("channels", c_int32 * 5),
    )


class CResult(ctypes.Structure):
    _fields_ = (
        *((name, c_float) for name in ("score", "threshold")),
        *((name, c_int) for name in ("label", "condition", "drift")),
        *((name, c_void_p) for name in ("contribution", "stale")),
        ("events", POINTER(CEvent)),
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

    def push(self, rows):
        """Score, threshold, label, condition and drift, for each row."""
        result, found = CResult(), []
        for row in np.ascontiguousarray(rows):
            assert self.calls.calad_push(self.stream, at(row)[0], len(row), byref(result)) == 0
            found.append(
                (result.score, result.threshold, result.label, result.condition, result.drift)
            )
            self.closed += [
                self._sketch(e) for e in result.events[: result.event_count] if not e.is_open
            ]
        return np.array(found).reshape(-1, 5)

    def open_events(self):
        events, count = POINTER(CEvent)(), c_int()
        assert self.calls.calad_open_events(self.stream, byref(events), byref(count)) == 0
        return [self._sketch(event) for event in events[: count.value]]

    def save(self):
        state = np.zeros(self.calls.calad_state_bytes(self._model), np.uint8)
        assert self.calls.calad_state_save(self.stream, *at(state)) == 0
        return state

    def restore(self, state):
        return self.calls.calad_status_text(
            self.calls.calad_state_restore(self.stream, *at(state))
        ).decode()

    def _sketch(self, event):
        channels = tuple(self._names[i] for i in event.channels[: event.channel_count])
        return (
            event.start_row,
            event.end_row,
            channels,
            (None, *CAUSES)[event.cause],
            event.measured,
        )


def in_python(model, **options):
    """The reference: ONNX Runtime, and a stream that uses nothing of the core."""
    detector = Detector(model, backend="cpu", **options)
    detector.core = None
    return detector


def sketch(event):
    return event.start_row, event.end_row, event.channels, event.cause, event.measured or 0.0


def assert_as_python(reference, model, values, restart_row, kernel=None, **options):
    """Float32 rounds differently, so a score just at a limit may tip: a few rows are granted."""
    first, second = CStream(model, kernel, **options), CStream(model, kernel, **options)
    before = first.push(values[:restart_row])
    assert second.restore(first.save()) == "no error"
    found = np.vstack([before, second.push(values[restart_row:])])
    expected = reference.score(values)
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
        assert (set(own[2]), own[3]) == (set(other[2]), other[3])
        np.testing.assert_allclose(own[4], other[4], rtol=1e-6)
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
