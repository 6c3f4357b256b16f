"""How much GPU memory a profile takes, and the largest that fits a budget."""

from __future__ import annotations

from calad_runtime.errors import InputError
from calad_runtime.model.graph import Profile
from calad_runtime.model.spec import Spec

GPU_MEMORY_MB = 1000
LANES = 4  # sets of buffers, so that copies overlap with compute
# Above what TensorRT-RTX's builder reports; tests/export/test_engines.py holds them to it.
FIXED_BYTES = 10_000_000
WINDOW_BYTES, CHANNEL_BYTES, CELL_BYTES = 26_000, 300, 11


def buffer_bytes(spec: Spec, profile: Profile) -> int:
    channels, windows = len(spec.channels), profile.windows
    numbers = (windows + spec.window - 1) * channels + windows * (channels + 12)
    return LANES * profile.streams * 4 * numbers


def needed_bytes(spec: Spec, profile: Profile) -> int:
    """An estimate from above, without the CUDA context."""
    each = WINDOW_BYTES + len(spec.channels) * (CHANNEL_BYTES + CELL_BYTES * spec.window)
    return FIXED_BYTES + profile.streams * profile.windows * each + buffer_bytes(spec, profile)


def profile_within(
    spec: Spec, budget_mb: float, streams: int | None = None, windows: int | None = None
) -> Profile:
    """At most the default profile. A size that is given stays, whatever it costs."""
    if not budget_mb >= 2 * FIXED_BYTES / 1e6:
        raise InputError(f"A GPU budget of {budget_mb:g} MB is too small. Give 20 or more.")
    profile = Profile(
        Profile.streams if streams is None else streams,
        Profile.windows if windows is None else windows,
    )
    while needed_bytes(spec, profile) > budget_mb * 1e6:
        if streams is None and profile.streams > 1:
            profile = Profile(profile.streams * 7 // 8, profile.windows)
        elif windows is None and profile.windows > 1:
            profile = Profile(profile.streams, profile.windows // 2)
        else:
            break
    return profile


def smaller(profile: Profile) -> Profile | None:
    """The next to try when memory has run out."""
    if profile.streams > 1:
        return Profile(max(1, profile.streams // 4), profile.windows)
    return Profile(1, max(1, profile.windows // 4)) if profile.windows > 1 else None
