"""Prometheus metrics and the status page of a running `watch`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from typing import Any

from calad_runtime.errors import InputError
from calad_runtime.site.pages.server import Reply, Request, start_server
from calad_runtime.sources.interface import import_extra

Read = Callable[[], Mapping[str | None, dict[str, float]]]
PLAIN = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
DESCRIPTIONS = {
    "rows_total": "Rows scored",
    "events_total": "Alarms opened",
    "anomalies_total": "Anomalies among those",
    "gaps_total": "Gaps in the rows' times",
    "clock_jumps_total": "Jumps of the source's clock",
    "silenced": "1 while an operator has silenced it",
    "malformed_total": "Messages skipped because they could not be read",
    "bad_cells_total": "Values that could not be read, and count as missing",
    "dropped_total": "Messages lost to a full queue",
    "late_rows_total": "Rows older than one before them, and ignored",
    "filled_rows_total": "Rows that came late, and were scored in their place",
    "repeated_rows_total": "Rows with the time of an earlier one",
    "score": "The latest score; NaN while warming up",
    "threshold": "The latest threshold",
    "alarm": "1 while in alarm",
    "conditions": "Conditions that are open",
    "priority": "Of the worst open event: 0 none, 1 low, 2 medium, 3 high",
    "stale_channels": "Channels left out of the latest score",
    "silent": "1 while the source is silent",
    "blind": "1 while there is no current score",
    "undelivered": "Openings and closings that some target has not taken yet",
}


def serve_metrics(read: Callable[[], dict[str, float]], host: str, port: int) -> None:
    serve(lambda: {None: read()}, None, host, port)


def serve(
    read: Read,
    page: Callable[[], str] | None,
    host: str,
    port: int,
    routes: Callable[[Request], Reply | None] = lambda _: None,
) -> None:
    """/status is the page, as is / for a browser. What `routes` leaves gives the metrics."""
    if page is None:
        import_extra("prometheus_client", "prometheus-client")

    def answer(request: Request) -> Reply:
        if reply := routes(request):
            return reply
        is_browser = request.path == "/" and "text/html" in request.headers.get("Accept", "")
        if request.method != "GET":
            return Reply(HTTPStatus.METHOD_NOT_ALLOWED, "This address is read-only.", PLAIN)
        if page and (is_browser or request.path.startswith("/status")):
            return Reply(HTTPStatus.OK, page())
        try:
            return Reply(HTTPStatus.OK, _exposition(read), PLAIN)
        except InputError as error:
            return Reply(HTTPStatus.NOT_IMPLEMENTED, str(error), PLAIN)

    start_server(answer, host, port)


def _exposition(read: Read) -> str:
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

    return str(prometheus.generate_latest(Collector()).decode())
