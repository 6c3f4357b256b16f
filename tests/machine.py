"""A small simulated fan with stops, a bent curve and a slow temperature. It needs only numpy."""

import numpy as np

from support import ROOT

V2 = ROOT / "tests" / "formats" / "v2"
V3, V4 = V2.with_name("v3"), V2.with_name("v4")
FAN_CHANNELS = ("on", "speed", "power", "flow", "casing", "hum")
TURBINE_CHANNELS = (*FAN_CHANNELS, "wind_dir", "yaw_dir", "energy")
ONSET = 3000


def lagged(signal, rows):
    state, result = signal[0], np.empty(len(signal))
    for row, value in enumerate(signal):
        result[row] = state = state + (value - state) / rows
    return result


def fan(rows, seed=1, *, wear=None, stop=slice(0)):
    """`wear` maps channels to a function of their values from ONSET on."""
    random = np.random.default_rng(seed)
    on = (random.random(rows // 300 + 1) < 0.85).repeat(300)[:rows] * 1.0
    on[ONSET - 300 : ONSET + 600], on[stop] = 1, 0
    speed = lagged(on * random.uniform(0.5, 1, rows // 130 + 1).repeat(130)[:rows], 3)
    noise = random.normal(size=(5, rows))
    channels = {
        "on": on,
        "speed": 1500 * speed + 6 * noise[0],
        "power": 40 * speed**3 + 0.2 * noise[1],
        "flow": 90 * speed + 0.5 * noise[2],
        "casing": 20 + lagged(30 * speed**2, 100) + 0.1 * noise[3],
        "hum": 3 + 0.1 * noise[4],
    }
    for name, change in (wear or {}).items():
        channels[name][ONSET:] = change(channels[name][ONSET:])
    return np.stack(list(channels.values()), axis=1)


def turbine(rows, seed=1, **how):
    """The fan, with two angles that pass north and a counter that wraps at 4,096."""
    random, values = np.random.default_rng(seed + 99), fan(rows, seed, **how)
    wind = 350 + 40 * np.sin(np.arange(rows) / 170) + 25 * np.sin(np.arange(rows) / 41)
    vanes = (wind + random.normal(size=(2, rows))) % 360
    return np.c_[values, vanes.T, np.cumsum(0.03 + values[:, 2].clip(0) / 400) % 4096]
