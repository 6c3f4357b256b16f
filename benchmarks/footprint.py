"""What the runtime costs a host: the time and memory to load, and memory over 5 million rows.

Usage (Linux): python benchmarks/footprint.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHANNELS, ROUNDS, ROUND_ROWS, SINGLE_ROWS = 55, 50, 100_000, 2000


def resident_mb():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1000


def signal(first, rows):
    import numpy as np

    waves = np.sin((first + np.arange(rows))[:, None] / np.linspace(3, 20, CHANNELS))
    return waves + 0.1 * np.random.default_rng(first).normal(size=waves.shape)


def host(model):
    """Runs in a process of its own, which has imported nothing yet."""
    start_s = time.perf_counter()
    from calad_runtime import Detector

    stream = Detector.load(model, "cpu").stream()
    print(f"import and load: {time.perf_counter() - start_s:.2f} s, {resident_mb():.0f} MB")
    for done in range(1, ROUNDS + 1):
        for part in range(ROUND_ROWS // SINGLE_ROWS):
            values = signal(stream.rows, SINGLE_ROWS)
            values[100:130, part] += 5  # an event
            values[900:950, 0] = float("nan")  # a stale channel
            step = 1 if part == 0 else 250
            for first in range(0, SINGLE_ROWS, step):
                stream.push(values[first : first + step], range(stream.rows, stream.rows + step))
        if done in (1, 5, 25, ROUNDS):
            print(f"after {stream.rows:9,} rows: {resident_mb():.1f} MB", flush=True)


def main():
    from calad_edge import CALAD

    with tempfile.TemporaryDirectory() as folder:
        CALAD(period_s=1).fit(signal(0, 3000)).save(folder)
        subprocess.run([sys.executable, __file__, folder], check=True)


if __name__ == "__main__":
    host(sys.argv[1]) if sys.argv[1:] else main()
