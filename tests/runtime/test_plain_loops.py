"""The array forms of the stream's path, against the plain loops that they stand for."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from calad_runtime.engines.reference import alarms
from calad_runtime.engines.reference.clock import Clock


def plain_thresholds(scores):
    history, level, thresholds = [], 0.0, []
    for first in range(0, len(scores), alarms.BLOCK_TICKS):
        block = np.sort(scores[first : first + alarms.BLOCK_TICKS])
        thresholds += [alarms.SHIFTED_HEADROOM * level if level > alarms.SHIFTED else 1.0] * len(
            block
        )
        if len(block) < alarms.BLOCK_TICKS or np.isnan(block).any():
            continue
        if not history:
            in_doubt = 1 < block[alarms.BLOCK_TICKS // 2] <= alarms.GROSS
            history = [0.0] * (alarms.BLOCKS_OF_DOUBT if in_doubt else alarms.HISTORY_BLOCKS)
        history = [*history, block[alarms.BLOCK_RANK]][-alarms.HISTORY_BLOCKS :]
        level = sorted(history)[int(alarms.HISTORY_QUANTILE * (len(history) - 1))]
    return thresholds


@given(seed=st.integers(0, 999), cuts=st.lists(st.integers(1, 3999), max_size=5, unique=True))
def test_the_moving_threshold_is_the_plain_loops(seed, cuts):
    random = np.random.default_rng(seed)
    heights = random.choice([0.3, 2, 9, 500, np.nan], (2, 16), p=[0.4, 0.25, 0.2, 0.05, 0.1])
    scores = (heights.repeat(250, axis=1) * random.uniform(0.5, 1.5, (2, 4000))).astype(np.float32)
    moving = alarms.Alarms(2, alarms.AlarmRule(1.0, 1.0, "auto"))
    found = np.hstack([moving.thresholds(part) for part in np.split(scores, sorted(cuts), axis=1)])
    np.testing.assert_allclose(found, [plain_thresholds(own) for own in scores], rtol=1e-6)


@given(st.lists(st.sampled_from([0.2, 0.7, 1.0, 1.3, 3.0, 8.4, 50.25]), min_size=1, max_size=60))
def test_the_clocks_steps_are_the_plain_loops(intervals_s):
    times_s, tick, expected = np.cumsum(intervals_s), -1, []
    anchor_s = before_s = -math.inf
    for time_s in times_s:
        if time_s - before_s > 8:
            anchor_s, tick = time_s, tick + 1
        else:
            tick += math.floor(time_s - anchor_s + 0.5) - math.floor(before_s - anchor_s + 0.5)
        before_s = time_s
        expected.append(tick)
    of_row = Clock(1, [10], 1.0, 8).advance(np.ones((1, len(times_s), 1)), times_s).of_row
    assert list(range(len(times_s)) if of_row is None else of_row) == expected
