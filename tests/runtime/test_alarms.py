import numpy as np
import pytest

from calad_runtime import Detector, InputError
from calad_runtime.cli.app import main
from calad_runtime.engines.reference.alarms import AlarmRule, Alarms
from support import V1, as_csv, clock_s, faulty_pump, pump


def shifted(rows=4000):
    values = pump(rows)
    values[500:, 1] += 1
    return values


def test_an_alarm_holds_until_the_score_falls_well_below_the_threshold():
    scores = np.array([[0.9, 1.1, 0.8, 0.75, 0.6, 0.9, 1.2, np.nan, 0.9]], np.float32)
    labels = Alarms(1, AlarmRule(1.0, 1.0, "fixed")).labels(scores, np.ones_like(scores))
    assert labels.tolist() == [[0, 1, 1, 1, 0, 0, 1, 0, 0]]


def test_healthy_data_raises_no_alarm_and_no_drift(detector):
    result = detector.score(pump(6000))
    assert result.label.mean() < 0.01 and not result.drift.any()


def test_a_lasting_shift_alarms_for_long_then_moves_the_threshold_and_says_so(detector):
    values = shifted()
    values[3500:3520, 0] += 200
    result = detector.score(values)
    assert result.label[510:950].all() and not result.label[2000:3500].any()
    assert result.drift[2000:].all() and result.threshold[2000] > result.threshold[0]
    assert result.label[3505]


def test_a_shift_from_the_start_is_a_new_regime_unless_it_is_gross(detector):
    mild, gross = (detector.score(pump(500) + np.array([0, shift, 0, 0])) for shift in (1, 100))
    assert mild.label[40:90].all() and not mild.label[200:].any() and mild.drift[200:].all()
    assert gross.label[40:].all()


def test_a_fixed_threshold_never_swallows_the_shift():
    result = Detector.load(V1 / "model", threshold="fixed").score(shifted())
    assert result.label[510:].all() and not result.drift.any()
    assert set(Detector.load(V1 / "model", threshold=2.5).score(shifted()).threshold) == {2.5}


def test_sensitivity_divides_the_threshold_and_leaves_the_scores(detector):
    usual = detector.score(faulty_pump())
    keen = Detector.load(V1 / "model", "cpu", sensitivity=3).score(faulty_pump())
    np.testing.assert_allclose(keen.threshold * 3, usual.threshold, rtol=1e-6)
    np.testing.assert_array_equal(keen.score, usual.score)
    assert keen.label.sum() > usual.label.sum()


@pytest.mark.parametrize(
    "choice",
    [
        {"sensitivity": 0},
        {"sensitivity": np.nan},
        {"threshold": -1},
        {"threshold": "high"},
        {"backend": "tpu"},
        {"threads": 0},
    ],
)
def test_impossible_choices_are_refused(choice):
    with pytest.raises(InputError, match="Choose"):
        Detector.load(V1 / "model", **choice)


def cleaning(seed, start, strength=1.0):
    values = pump(800, seed)
    values[start : start + 40, 1] += 2 * strength
    return values


def test_a_mark_silences_its_like_and_nothing_else(model):
    detector = Detector.load(model)
    stream = detector.stream()
    mark = stream.mark_normal(stream.push(cleaning(1, 300)).events[0], note="cleaning")

    again = Detector.load(model).score(cleaning(2, 521, strength=1.1))
    assert not again.events and again.marked[530:560].all()
    both, other = cleaning(3, 300), pump(800)
    both[310:330, 0] += 60
    other[300:340, 0] += 40
    for values in (both, other, cleaning(4, 300, strength=-1), cleaning(5, 300, strength=3)):
        assert detector.score(values).label[315:328].all()

    assert list(Detector.load(model).marks) == [mark] and mark.channels[0] == "pressure"
    detector.marks.remove(mark.id)
    assert len(Detector.load(model).score(cleaning(2, 521)).events) == 1


def test_a_time_range_can_be_marked_while_the_stream_remembers_it(model):
    stream, times_s = Detector.load(model).stream(history_rows=600), clock_s(800)
    stream.push(cleaning(1, 400), times_s)
    assert stream.mark_normal(times_s[400], times_s[470]).start_s == times_s[400]
    with pytest.raises(InputError, match="remembers"):
        stream.mark_normal(times_s[10], times_s[50])
    with pytest.raises(InputError, match="nothing to mark"):
        stream.mark_normal(times_s[700], times_s[701])


def test_the_device_command_marks_from_a_state_or_a_recording_and_undoes(model, tmp_path, capsys):
    running = Detector.load(model)
    stream = running.stream(history_rows=700)
    stream.push(cleaning(1, 300))
    stream.save(tmp_path / "state")
    assert (
        main(
            [
                "mark",
                str(model),
                "--state",
                str(tmp_path / "state"),
                "--rows",
                "300:370",
                "--note",
                "rinse",
            ]
        )
        == 0
    )
    running.marks.refresh()
    assert not running.score(cleaning(2, 200)).events
    assert (
        main(["mark", str(model), "--undo", "1"]) == 0
        and main(["mark", str(model), "--undo", "1"]) == 2
    )
    (tmp_path / "data.csv").write_text(as_csv(cleaning(1, 300), clock_s(800)))
    assert main(["mark", str(model), str(tmp_path / "data.csv"), "--event", "1"]) == 0
    assert "rinse" in (out := capsys.readouterr().out) and "no marks" in out and "Mark 2" in out
