"""The structs of runtime/c/calad.h."""

import ctypes
from ctypes import POINTER, c_char_p, c_double, c_int, c_int32, c_int64, c_size_t, c_void_p

from calad_runtime.engines.events import MOST_BLAMED

OUTPUTS = ("score", "threshold", "contribution", "label", "condition", "drift", "marked", "stale")


class Options(ctypes.Structure):
    _fields_ = (
        *((name, c_double) for name in ("sensitivity", "false_alarms", "threshold")),
        ("is_fixed", c_int),
    )


class CoreEvent(ctypes.Structure):
    _fields_ = (
        *((name, c_int64) for name in ("start_row", "end_row", "peak_row")),
        *((name, c_double) for name in ("peak_score", "threshold", "measured", "expected")),
        *((name, c_int32) for name in ("kind", "cause", "is_open", "channel_count")),
        ("channels", c_int32 * MOST_BLAMED),
    )


class Details(ctypes.Structure):
    _fields_ = (
        *((name, c_double) for name in ("start_s", "end_s", "peak_s", "learnt")),
        ("incident", c_int64),
    )


class Rows(ctypes.Structure):
    keeps_alive: object  # the arrays that it points to
    _fields_ = (
        ("count", c_size_t),
        *((name, c_void_p) for name in ("values", "times_s", *OUTPUTS)),
    )


OnEvent = ctypes.CFUNCTYPE(None, c_void_p, c_size_t, POINTER(CoreEvent), POINTER(Details))
Score = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t, c_size_t, c_void_p, c_void_p)


class Helpers(ctypes.Structure):
    _fields_ = (
        ("context", c_void_p),
        ("on_event", OnEvent),
        ("score", Score),
        ("work", c_void_p),
        *((name, c_size_t) for name in ("work_bytes", "windows")),
    )


class Collection(ctypes.Structure):
    """Of events; see runtime/c/binding.c."""

    _fields_ = (("items", c_void_p), *((name, c_size_t) for name in ("count", "capacity", "lost")))


class Part(ctypes.Structure):
    """Of the state; see runtime/c/binding.c."""

    _fields_ = (("name", c_char_p), ("type", c_char_p), ("offset", c_size_t), ("bytes", c_size_t))
