import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import sync_playwright

from calad_edge.report.page import extremes
from machine import FAN_CHANNELS, V2, fan
from support import as_csv, clock_s, faulty_pump, pump, tool

HOSTILE = "</script><img src=x onerror=alert(1)><b>p"


@pytest.fixture
def browse():
    """Opens a page in real Chromium. At the end: no error, no dialog and no request."""
    executable, trouble = tool("chromium"), []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=executable).new_page(
            timezone_id="America/New_York", offline=True
        )
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on(
            "request",
            lambda request: request.is_navigation_request() or trouble.append(request.url),
        )
        yield lambda path: (page.goto(path.as_uri()), page)[1]
    assert trouble == []


@pytest.mark.slow
def test_choosing_an_event_shows_its_channels_and_names_stay_text(cli, tmp_path, browse):
    names, values = ["flow", HOSTILE, "counter", "mode"], faulty_pump()
    values[100:120, 0] += 40
    for file, own in (("normal.csv", pump(900, 0)), ("data.csv", values)):
        pd.DataFrame(own, columns=names, index=pd.to_datetime(clock_s(len(own)), unit="s")).to_csv(
            file
        )
    cli("train", "normal.csv", "--max-steps", 100)
    cli("report", "model", "data.csv", "-o", "report.html")
    page = browse(tmp_path / "report.html")
    assert page.inner_text("h1") == "2 incidents in data.csv"
    page.locator(".choices tbody tr", has_text=HOSTILE).first.click()
    assert page.locator("#channels .annotation-text").first.text_content() == HOSTILE
    assert page.locator("img").count() == 0 and page.locator("#map .point").count() > 100
    expected, measured = page.evaluate("document.getElementById('channels').data.slice(0, 2)")
    row = measured["x"].index("2023-11-14T23:03:40.000")  # row 302, in the data's own zone
    assert measured["y"][row] == pytest.approx(values[302, 1], abs=0.1)  # the mean of a step
    assert expected["y"][row] == pytest.approx(values[302, 1] - 2, abs=0.7)

    def span_in_view():
        return np.ptp(
            pd.to_datetime(
                page.evaluate("document.getElementById('timeline').layout.xaxis.range"),
                format="ISO8601",
            )
        )

    whole, plot = span_in_view(), page.locator("#timeline .nsewdrag").first
    plot.drag_to(
        plot, source_position={"x": 300, "y": 50}, target_position={"x": 500, "y": 50}, force=True
    )
    page.wait_for_timeout(500)
    assert span_in_view() < whole / 3
    plot.dblclick(force=True)
    page.wait_for_timeout(800)
    assert span_in_view() == whole


def test_an_open_condition_leads_and_repeats_are_one_line(cli, tmp_path, browse):
    values = fan(6000, wear={"flow": lambda x: x * np.linspace(0.95, 0.8, len(x))})
    for first in (500, 1000, 1500, 2000):
        values[first : first + 6, -1] += 3
    pd.DataFrame(values, columns=FAN_CHANNELS).to_csv("data.csv", index=False)
    cli("report", V2 / "model" / "model.onnx", "data.csv")
    page = browse(tmp_path / "report.html")
    first = page.locator("tbody tr").first.inner_text()
    assert all(words in first for words in ("below the expected", "still open", "growing"))
    assert "measured against expected" in page.inner_text("#event-title")
    assert page.inner_text("#events").count("The strongest of 4 alike") == 1


def test_calm_data_without_times_has_a_report_too(cli, model, tmp_path, browse):
    (tmp_path / "data.csv").write_text(as_csv(pump(35)))
    cli("report", "model/model.onnx", "data.csv")
    assert browse(tmp_path / "report.html").inner_text("h1") == "No incidents in data.csv"


@given(rows=st.integers(1, 5000), place=st.floats(0, 1), sign=st.sampled_from([-1, 1]))
def test_thinning_never_hides_a_spike(rows, place, sign):
    values, spike = np.random.default_rng(0).random((rows, 2)), int(place * (rows - 1))
    values[: rows // 9] = np.nan
    values[spike, 1] = 9 * sign
    kept = extremes(values, buckets=20)
    assert spike in kept and len(kept) <= 82


@pytest.mark.slow
def test_a_million_rows_stay_under_15_mb_and_keep_their_spike(cli, model, tmp_path, browse):
    values = pump(1_000_000)
    values[1000::3000, :2] += [30, 1]
    values[777_777, 1] += 500
    np.save("data.npy", values)
    cli("report", "data.npy")
    assert (tmp_path / "report.html").stat().st_size < 15e6
    drawn = browse(tmp_path / "report.html").evaluate("document.getElementById('timeline').data[0]")
    assert (
        len(drawn["x"]) <= 3000
        and abs(drawn["x"][np.nanargmax(np.array(drawn["y"], float))] - 777_777) < 32
    )
