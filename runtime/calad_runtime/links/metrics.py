"""Prometheus metrics of a running `watch`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from calad_runtime.errors import InputError
from calad_runtime.links.interface import import_extra

DESCRIPTIONS = {
    "rows_total": "Rows scored",
    "events_total": "Alarms opened",
    "malformed_total": "Messages skipped because they could not be read",
    "dropped_total": "Messages lost to a full queue",
    "late_rows_total": "Rows older than one before them",
    "repeated_rows_total": "Rows with the time of the one before",
    "score": "The latest score; NaN while warming up",
    "threshold": "The latest threshold",
    "alarm": "1 while in alarm",
    "conditions": "Conditions that are open",
    "stale_channels": "Channels left out of the latest score",
    "silent": "1 while the source is silent",
}


def serve_metrics(read: Callable[[], dict[str, float]], host: str, port: int) -> None:
    prometheus = import_extra("prometheus_client", "prometheus-client")
    core = import_extra("prometheus_client.core", "prometheus-client")

    class Collector:
        def collect(self) -> Iterator[Any]:
            for name, value in read().items():
                family = (
                    core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
                )
                yield family(f"calad_{name}", DESCRIPTIONS[name], value)

    registry = prometheus.CollectorRegistry()
    registry.register(Collector())
    try:
        prometheus.start_http_server(port, host, registry)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot serve metrics on {host}:{port} ({error}). Choose another --metrics port."
        ) from error
