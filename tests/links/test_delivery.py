import json
import os
import random
import shutil
import signal
import sys
import time
from subprocess import DEVNULL, PIPE

import pytest

from calad_runtime import Detector
from calad_runtime.model.files import unpack_arrays
from calad_runtime.streams import STATE_KIND, STATE_VERSION
from servers import outlined, wait_for
from support import V1, as_csv, clock_s, outline, pump

WATCH = sys.executable, "-m", "calad_runtime", "watch", V1 / "model", "--backend=cpu"


@pytest.mark.slow
def test_no_opening_or_closing_is_lost_whenever_it_is_killed(watch, tmp_path):
    values, chance = pump(6000), random.Random(0)
    for first in range(100, 5900, 97):
        values[first : first + 10, 1] += 3
    fixed = Detector.load(V1 / "model", "cpu", threshold="fixed")
    events = outline(fixed.score(values, clock_s(6000)).events)
    lines, file = as_csv(values, clock_s(6000)).splitlines(keepends=True), tmp_path / "log.csv"
    assert len(events) > 50
    with file.open("w", buffering=1) as growing:
        while lines:
            watching = watch(file, "--state", tmp_path / "state", "--threshold=fixed")
            starts = watching.log.count("Watching")
            wait_for(lambda own=watching, before=starts: own.log.count("Watching") > before)
            for _ in range(chance.randrange(1, 8)):
                growing.write("".join(lines[:40]))
                del lines[:40]
                time.sleep(chance.uniform(0, 0.06))
            watching.process.kill()
            watching.process.wait()
    last = watch(file, "--state", tmp_path / "state", "--threshold=fixed")
    last.wait_for_metric("rows_total 6000")
    last.stop()
    opened, closed = (
        {record["id"]: record for record in last.records(kind)}
        for kind in ("alarm_opened", "alarm_closed")
    )
    assert set(opened) == set(closed) and sorted(outlined(closed.values())) == events


def test_what_a_dead_consumer_missed_comes_after_the_restart(spawn, watch, log, replay, tmp_path):
    (file, write), state = log, tmp_path / "state"
    write(0, 60)
    first = spawn(*WATCH, file, "--state", state, stdout=PIPE, stderr=DEVNULL)
    while json.loads(first.stdout.readline()).get("status") != "good":
        pass
    first.stdout.close()
    write(60, 420)
    first.wait(60)
    second = watch(file, "--state", state)
    assert second.events(2) == replay[2] and len(second.records("alarm_opened")) == 2


def test_a_blocked_consumer_stops_neither_scoring_nor_the_end(spawn, log, tmp_path):
    (file, write), (reading, writing) = log, os.pipe()
    os.set_blocking(writing, False)
    while os.write(writing, bytes(1 << 20)) == 1 << 20:
        pass
    os.set_blocking(writing, True)
    write(0, 420)
    state = tmp_path / "state"
    process = spawn(*WATCH, file, "--state", state, stdout=writing, stderr=DEVNULL)

    def owed_closings():
        header, _ = unpack_arrays(state.read_bytes(), STATE_KIND, STATE_VERSION, state)
        return sum(own["type"] == "alarm_closed" for own in header["bookmark"]["owed"]["output"])

    wait_for(lambda: state.exists() and owed_closings() == 2)
    process.terminate()
    assert process.wait(30) == 0 and owed_closings() == 2
    os.close(reading), os.close(writing)


def test_rotation_of_both_files_and_sighup_lose_nothing(watch, log, replay, tmp_path):
    (file, write), events = log, tmp_path / "alarms"
    write(0, 200)
    watching = watch(file, "--events", events, "--state", tmp_path / "state")
    watching.wait_for_metric("rows_total 200")
    wait_for(lambda: "alarm_closed" in events.read_text())
    old = events.rename(tmp_path / "alarms.1")
    shutil.copy(file, tmp_path / "log.1")
    file.write_text("")  # as copytruncate does; the header does not come again
    watching.process.send_signal(signal.SIGHUP)
    write(200, 420)
    watching.wait_for_metric("rows_total 420")
    watching.stop()
    found = [
        outlined(r for r in map(json.loads, own.read_text().splitlines()) if "end_row" in r)[-1]
        for own in (old, events)
    ]
    assert found == replay[2]


def test_silence_is_blindness_until_scores_are_back(watch, log):
    file, write = log
    write(0, 60)
    watching = watch(file, "--silent-after", 1)
    (opened,) = watching.wait_for("blind_opened")
    wait_for(lambda: watching.records("status")[-1]["status"] == "blind")
    watching.wait_for_metric("blind 1")
    write(60, 70)
    assert watching.wait_for("blind_closed")[0]["id"] == opened["id"]
