"""Real servers on loopback, and a `watch` process to point at them."""

import json
import socket
import subprocess
import sys
import time
from contextlib import suppress

from support import V1, tool


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for(condition, patience_s=60):
    deadline_s = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.05)
    return found


def is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True


def outlined(records):
    return [(r["start_row"], r["end_row"], r["peak_row"], tuple(r["channels"])) for r in records]


class Mosquitto:
    def __init__(self, folder, *settings):
        self.port, self._file = free_port(), folder / "mosquitto.conf"
        self.log = folder / "mosquitto.log"
        lines = [
            f"listener {self.port} 127.0.0.1",
            "user root",
            f"log_dest file {self.log}",
            "max_queued_messages 0",
            *(settings or ["allow_anonymous true"]),
        ]
        self._file.write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        self._process = subprocess.Popen(
            [tool("mosquitto"), "-c", self._file], stderr=subprocess.DEVNULL
        )
        wait_for(lambda: is_listening(self.port))

    def kill(self):
        self._process.kill()
        self._process.wait()


class Watching:
    def __init__(self, folder, source, *options, env=None, model=V1 / "model"):
        """A source that ends in .toml is a site."""
        is_site = str(source).endswith(".toml")
        self._out, self._err = folder / "events.jsonl", folder / "messages.txt"
        command = [
            sys.executable,
            "-m",
            "calad_runtime",
            "watch",
            *(["--site", source] if is_site else [model, source, "--backend=cpu"]),
            *map(str, options),
        ]
        with self._out.open("a") as out, self._err.open("a") as err:
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=out, stderr=err, env=env
            )

    @property
    def log(self):
        return self._out.read_text() + self._err.read_text()

    def records(self, kind):
        lines = self._out.read_text().split("\n")[:-1]
        return [record for record in map(json.loads, lines) if record["type"] == kind]

    def wait_for(self, kind, count=1):
        wait_for(lambda: len(self.records(kind)) >= count or self.process.poll() is not None)
        assert len(self.records(kind)) >= count, self.log
        return self.records(kind)

    def events(self, count):
        return outlined(self.wait_for("alarm_closed", count))

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log
