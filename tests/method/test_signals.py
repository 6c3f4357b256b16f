"""What training learns for conditions, from dirty data too."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from c_stream import in_python
from calad_edge import CALAD
from calad_edge.data.codes import doubtful_codes, find_codes
from calad_edge.data.reading.api import AS_SAVED, read_recordings
from calad_edge.method.optimise import silent
from calad_edge.model.options import Options
from calad_edge.model.prepare import prepare
from calad_edge.scorer.scaling import describe_channels
from calad_edge.signals.learning import learn_signals
from calad_runtime import Detector, InputError
from calad_runtime.model.onnx_file import read_model
from calad_runtime.model.signals import LEVEL
from machine import lagged

TIMES = pd.date_range("2025-05-01", periods=5000, freq="10min", name="time")


def prepared(table, **options):
    notices = []
    data, config = prepare(read_recordings([table], AS_SAVED), Options(**options), notices.append)
    return data, describe_channels(data, config), " ".join(notices)


def level_of(target, **columns):
    data, channels, _ = prepared(pd.DataFrame(columns))
    each = learn_signals(data, channels, silent).signals.each
    return next(own for own in each if (own.target, own.kind) == (data.names.index(target), LEVEL))


def boiler(seed=0):
    random = np.random.default_rng(seed)
    demand = (
        50 + 12 * np.sin(np.arange(len(TIMES)) / 23) + lagged(random.normal(0, 25, len(TIMES)), 15)
    )
    noise = random.normal(size=(4, len(TIMES)))
    columns = {"steam": demand + 0.4 * noise[0], "fuel": 3 + demand / 9 + 0.04 * noise[1]}
    columns |= {
        "feed": 1.1 * demand + 0.5 * noise[2],
        "stack": 120 + lagged(demand, 4) + 0.3 * noise[3],
    }
    return pd.DataFrame(columns, TIMES)


def fitted(table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = CALAD(max_steps=30, **options).fit(table)
    return model, "\n".join(str(own.message) for own in caught)


def test_a_fellow_effect_does_not_hide_a_bent_cause():
    random, rows = np.random.default_rng(0), 40_000
    supply, demand = (random.uniform(0, 1, rows // n).repeat(n) for n in (200, 125))
    heat = lagged((supply - demand / 2) ** 2, 64)
    fellow = heat + 0.3 * heat.std() * lagged(random.normal(0, 8, rows), 32)
    best = level_of("heat", heat=heat, fellow=fellow, supply=supply, demand=demand)
    assert best.noise < 0.05 and {2, 3} <= set(best.inputs(4))


def test_noise_is_expected_to_stay_as_it_is():
    first, second = np.random.default_rng(0).normal(size=(2, 20_000))
    assert level_of("first", first=first, second=second).terms == ()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_faults_in_training_are_named_and_set_no_limit():
    past, later = boiler(), boiler(1)[:1500]
    for first in (700, 2600, 4100):
        past.iloc[first : first + 40, 3] += 25
    model, said = fitted(past)
    stretches = re.findall(r"  (\S+)/(\S+)  stack", said)
    assert len(stretches) == 3
    assert pd.Timestamp(stretches[0][0]) <= TIMES[700] < TIMES[739] <= pd.Timestamp(stretches[0][1])
    later.iloc[500:540, 3] += 25
    later.iloc[1000:, 3] += 4
    events = model.events(later)
    assert {e.kind for e in events if 500 <= e.start_row < 520} == {"anomaly", "condition"}
    assert (events[-1].channels[0], events[-1].is_open) == ("stack", True)


def test_exclude_leaves_out_times_days_or_rows():
    def ticks(table, *stretches):
        return sum(map(len, prepared(table, exclude=stretches)[0].segments))

    assert (
        ticks(boiler(), "2025-05-03/2025-05-04", "2025-05-10T01:00/2025-05-10T02:00") == 5000 - 295
    )
    assert ticks(boiler().reset_index(drop=True), "100/199") == 4900
    for stretch, message in (("May", "START/END"), ("2030-01-01/2030-01-02", "covers 2025-05-01")):
        with pytest.raises(InputError, match=message):
            ticks(boiler(), stretch)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_machine_that_runs_in_shifts_trains_and_is_scored_from_each_start():
    runs = np.arange(len(TIMES)) % 50 < 20
    model, _ = fitted(boiler()[runs])
    assert not np.isnan(model.decision_function(boiler(1)[runs])[20:]).any()
    assert model.events(boiler(1)[runs]) == ()


def test_an_angle_is_suggested_and_a_rare_command_is_no_counter():
    turning = np.cumsum(np.random.default_rng(0).normal(0, 9, len(TIMES)))
    table = boiler().assign(vane=turning % 360, rare=np.arange(5000) // 900 % 2)
    table["total"] = np.cumsum(table["fuel"]) % 30_000
    data, _, said = prepared(table)
    assert "look like angles: vane." in said and data.counters == (6,)
    data, _, said = prepared(table.assign(vane=np.radians(table["vane"])), angle="va*")
    assert "angles" not in said and data.angles == ((4, pytest.approx(2 * np.pi)),)


@pytest.mark.parametrize(
    ("value", "is_code"), [(10, False), (50, False), (-40, False), (-127, True), (9999, True)]
)
def test_a_value_that_the_machine_can_show_is_never_a_code(value, is_code):
    column = np.random.default_rng(0).normal(3, 0.3, 2000)
    column[::400] = value
    assert find_codes([column]) == [[value] * is_code]
    assert doubtful_codes(column, [value] * is_code) == [value] * (not is_code)


@pytest.mark.slow
def test_a_small_deviation_must_last_and_a_large_one_is_told_at_once(tmp_path):
    model = read_model(CALAD(max_steps=20).fit(boiler()).save(tmp_path / "model"))
    for detector in (in_python(model), Detector(model)):
        told = {}
        for size, rows in ((5, 4), (5, 40), (25, 40)):
            later = boiler(1)[:1000]
            later.iloc[800 : 800 + rows, 2] += size
            result = detector.score(later, later.index)
            told[size, rows] = [e.start_row - 800 for e in result.events if e.kind == "condition"]
            assert not result.marked.any()
        assert not told[5, 4] and told[25, 40][0] < 8 <= told[5, 40][0] < 20, told
