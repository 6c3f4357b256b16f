import runpy
import sys

from support import ROOT, V1, as_csv, clock_s, faulty_pump


def run_example(name, tmp_path, monkeypatch, *more):
    (tmp_path / "data.csv").write_text(as_csv(faulty_pump(), clock_s(600)))
    monkeypatch.setattr(
        sys, "argv", [name, str(V1 / "model" / "model.onnx"), str(tmp_path / "data.csv"), *more]
    )
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_polling_loop_reports_the_fault_and_saves_its_state(
    tmp_path, monkeypatch, capsys, detector
):
    run_example("polling_loop.py", tmp_path, monkeypatch, str(tmp_path / "state"))
    assert capsys.readouterr().out.startswith("Alarm at row 300: pressure")
    assert detector.stream(tmp_path / "state").rows == 600


def test_bare_onnx_runtime_finds_the_same_peak(tmp_path, monkeypatch, capsys, detector):
    run_example("bare_onnxruntime.py", tmp_path, monkeypatch)
    (event,) = detector.score(faulty_pump()).events
    assert (
        f"Highest score: {event.peak_score:.1f} at row {event.peak_row}, on pressure"
        in capsys.readouterr().out
    )
