"""Prometheus metrics and the status page of a running `watch`."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from calad_runtime.errors import InputError
from calad_runtime.sources.interface import import_extra

DESCRIPTIONS = {
    "rows_total": "Rows scored",
    "events_total": "Alarms opened",
    "malformed_total": "Messages skipped because they could not be read",
    "bad_cells_total": "Values that could not be read, and count as missing",
    "dropped_total": "Messages lost to a full queue",
    "late_rows_total": "Rows older than one before them",
    "repeated_rows_total": "Rows with the time of the one before",
    "score": "The latest score; NaN while warming up",
    "threshold": "The latest threshold",
    "alarm": "1 while in alarm",
    "conditions": "Conditions that are open",
    "stale_channels": "Channels left out of the latest score",
    "silent": "1 while the source is silent",
    "blind": "1 while there is no current score",
    "undelivered": "Openings and closings that some target has not taken yet",
}


def serve_metrics(read: Callable[[], dict[str, float]], host: str, port: int) -> None:
    serve(lambda: {None: read()}, None, host, port)


def serve(
    read: Callable[[], Mapping[str | None, dict[str, float]]],
    page: Callable[[], str] | None,
    host: str,
    port: int,
) -> None:
    """Read-only. /status is the page, as is / for a browser; all else gives the metrics."""
    prometheus = import_extra("prometheus_client", "prometheus-client")
    core = import_extra("prometheus_client.core", "prometheus-client")

    class Collector:
        def collect(self) -> Iterator[Any]:
            machines = read()
            for name, text in DESCRIPTIONS.items():
                kind = (
                    core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
                )
                family = kind(f"calad_{name}", text, labels=[] if None in machines else ["machine"])
                for machine, values in machines.items():
                    if name in values:
                        family.add_metric([machine] if machine else [], values[name])
                yield family

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            is_browser = self.path == "/" and "text/html" in self.headers.get("Accept", "")
            if page and (is_browser or self.path.startswith("/status")):
                kind, body = "text/html", page().encode()
            else:
                kind, body = "text/plain; version=0.0.4", prometheus.generate_latest(registry)
            self.send_response(200)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header(
                "Content-Security-Policy",
                "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
            )
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """Standard error is for the user's messages."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    registry = prometheus.CollectorRegistry()
    registry.register(Collector())
    try:
        server = Server((host, port), Handler)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot serve metrics on {host}:{port} ({error}). Choose another --metrics port."
        ) from error
    threading.Thread(target=server.serve_forever, daemon=True).start()
