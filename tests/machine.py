"""A small simulated fan with stops, a bent curve and a slow temperature. It needs only numpy."""

import numpy as np

from support import ROOT

V2 = ROOT / "tests" / "formats" / "v2"
FAN_CHANNELS = ("on", "speed", "power", "flow", "casing", "hum")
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
