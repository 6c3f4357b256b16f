"""Real servers on loopback, and a `watch` process to point at them."""

import json
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import paho.mqtt.client as paho

from calad_runtime.site.watch import Watch
from calad_runtime.sources.interface import Notice
from support import CHANNELS, V1, tool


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


def write_site(folder, *machines, **keys):
    """Each machine is its keys. Without a model, it has the stored one."""

    def lines(table):
        return "".join(f"{key} = {json.dumps(own, default=str)}\n" for key, own in table.items())

    entries = (f"[[machine]]\n{lines({'model': V1 / 'model'} | own)}" for own in machines)
    (folder / "new.toml").write_text(lines(keys) + "".join(entries))
    return (folder / "new.toml").replace(folder / "site.toml")


@contextmanager
def connected(port):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.loop_start()
    yield client
    client.disconnect()
    client.loop_stop()


def send_rows(client, topic, values, times_s, pause_s=0):
    for time_s, row in zip(times_s, values, strict=True):
        payload = {"time": time_s, **dict(zip(CHANNELS, row, strict=True))}
        sent = client.publish(topic, json.dumps(payload), qos=1)
        time.sleep(pause_s)
    sent.wait_for_publish(30)


@contextmanager
def webhook():
    """Its address, and the messages that it gets."""
    heard = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hook) as hook:
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        yield f"json://127.0.0.1:{hook.server_port}", heard
        hook.shutdown()


@contextmanager
def relay(port, delay_s=0, refuses=lambda first_bytes: None):
    """A port that leads to another. `refuses` may answer a connection in the server's place."""

    def carry(source, target):
        line = queue.SimpleQueue()

        def deliver():
            with suppress(OSError):
                for due_s, data in iter(line.get, None):
                    time.sleep(max(due_s - time.monotonic(), 0))
                    target.sendall(data)
            target.close()

        threading.Thread(target=deliver, daemon=True).start()
        with suppress(OSError):
            while data := source.recv(65536):
                line.put((time.monotonic() + delay_s, data))
        line.put(None)

    def accept():
        with suppress(OSError):
            while near := server.accept()[0]:
                if answer := refuses(near.recv(64, socket.MSG_PEEK)):
                    near.recv(65536), near.sendall(answer), near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", port))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=carry, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield server.getsockname()[1]


class Replay:
    def __init__(self, items, *, is_network=False):
        self._items, self.is_network = items, is_network
        self.repeats_values = None if is_network else False

    def run(self, inbox, bookmark):
        for item in [*self._items, Notice("ended")]:
            inbox.put(item)


def watched(detector, source):
    Watch(detector, source, (records := []).append).run()
    return records


class Mosquitto:
    def __init__(self, folder, *settings):
        self.port, self._file = free_port(), folder / "mosquitto.conf"
        self.log = folder / "mosquitto.log"
        lines = [
            f"listener {self.port} 127.0.0.1",
            "user root",
            f"log_dest file {self.log}",
            "max_queued_messages 100000",
            *(settings or ["allow_anonymous true"]),
        ]
        self._file.write_text("\n".join(lines) + "\n")
        self.start()

    def start(self):
        self._process = subprocess.Popen(
            [tool("mosquitto"), "-c", self._file], stderr=subprocess.DEVNULL
        )
        wait_for(lambda: is_listening(self.port))

    def restart(self):
        """In order, so it keeps its sessions if it is set to."""
        self._process.terminate()
        self._process.wait()
        self.start()

    def reload(self):
        self._process.send_signal(signal.SIGHUP)

    def kill(self):
        self._process.kill()
        self._process.wait()


class Watching:
    def __init__(self, folder, source, *options, env=None, model=V1 / "model"):
        """A source that ends in .toml is a site."""
        self.port, is_site = free_port(), str(source).endswith(".toml")
        self._out, self._err = folder / "events.jsonl", folder / "messages.txt"
        command = [
            sys.executable,
            "-m",
            "calad_runtime",
            "watch",
            *(["--site", source] if is_site else [model, source, "--backend=cpu"]),
            *map(str, ["--metrics", self.port, *options]),
        ]
        with self._out.open("a") as out, self._err.open("a") as err:
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=out, stderr=err, env=env
            )

    @property
    def log(self):
        return self._out.read_text() + self._err.read_text()

    def page(self, path="status"):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), opener.open(f"http://127.0.0.1:{self.port}/{path}") as reply:
            return reply.read().decode()
        return ""

    def wait_for_metric(self, line):
        wait_for(lambda: f"calad_{line}.0\n" in self.page("metrics"))

    def records(self, kind):
        lines = self._out.read_text().split("\n")[:-1]
        return [record for record in map(json.loads, lines) if record["type"] == kind]

    def still_open(self):
        lines = self._out.read_text().split("\n")[:-1]
        latest = {own["id"]: own for own in map(json.loads, lines) if "id" in own}
        return [own for own in latest.values() if own["is_open"]]

    def wait_for(self, kind, count=1):
        wait_for(lambda: len(self.records(kind)) >= count or self.process.poll() is not None)
        assert len(self.records(kind)) >= count, self.log
        return self.records(kind)

    def events(self, count):
        return outlined(self.wait_for("alarm_closed", count))

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log
