import json

import pytest

from calad_runtime.site.watch import Watch
from calad_runtime.sources.interface import Message, Notice
from support import CHANNELS, as_csv, pump


@pytest.mark.parametrize("form", ["csv", "json", "packets"])
def test_standard_input_gives_the_events_of_score_and_skips_malformed_lines(watch, replay, form):
    values, times_s, events = replay
    rows = [
        {"time": t * 1000, **dict(zip(CHANNELS, row, strict=True))}
        for t, row in zip(times_s, values, strict=True)
    ]
    if form == "packets":
        rows = [
            {name: row[name] for name in ("time", *part)}
            for row in rows
            for part in (CHANNELS[:1], CHANNELS[1:])
        ]
    lines = as_csv(values, times_s).splitlines() if form == "csv" else list(map(json.dumps, rows))
    lines[51:51] = ["1,2,3,4,5,6,7", "x" * 3_000_000, '{"flow": [1, "a"]}', ""]
    watching = watch("-")
    watching.process.communicate("\n".join(lines).encode(), timeout=60)
    assert watching.process.returncode == 0 and watching.events(2) == events
    assert watching.records("malformed")[-1]["total"] == 3


def test_a_growing_file_is_resumed_after_sigterm_and_followed_through_rotation(
    watch, replay, tmp_path
):
    values, times_s, events = replay
    lines, file = as_csv(values, times_s).splitlines(keepends=True), tmp_path / "log.csv"
    file.write_text("".join(lines[:111]) + lines[111][:20])
    first = watch(file, "--state", tmp_path / "state")
    first.wait_for_metric("rows_total 110")
    first.stop()
    with file.open("a") as growing:
        growing.write(lines[111][20:] + "".join(lines[112:250]))
    second = watch(file, "--state", tmp_path / "state")
    second.wait_for_metric("rows_total 249")
    file.rename(tmp_path / "log.1")
    file.write_text("".join(lines[:1] + lines[250:]))
    assert second.events(2) == events and len(second.records("alarm_opened")) == 2
    second.wait_for_metric("late_rows_total 0")


def test_silence_is_an_event_and_sigterm_ends_a_waiting_watch(watch):
    watching = watch("-", "--silent-after", 0.3)
    watching.wait_for("source_silent")
    watching.wait_for_metric("silent 1")
    watching.process.stdin.write(as_csv(pump(3)).encode())
    watching.process.stdin.flush()
    watching.wait_for("source_resumed")
    watching.stop()


def test_a_header_without_a_channel_is_a_mistake(watch):
    watching = watch("-")
    watching.process.communicate(b"flow,pressure\n1,2\n", timeout=60)
    assert watching.process.returncode == 2 and "needs channel 'counter'" in watching.log


def test_a_full_queue_drops_the_oldest_and_says_so(detector):
    class Ended:
        repeats_values = False

        def run(self, inbox, bookmark):
            inbox.put(Notice("ended"))

    records = []
    watch = Watch(detector, Ended(), records.append, queue_size=10)
    for flow in range(25):
        watch.inbox.offer(Message({"flow": flow}))
    watch.run()
    assert [r["total"] for r in records if r["type"] == "dropped"] == [15]
    assert watch.stream.remembered()[0][:, 0].tolist() == list(range(15, 25))
