"""The gateway's Prometheus metrics and its health check. None names a vehicle."""

from collections.abc import Callable, Iterator, Mapping
from time import monotonic

import prometheus_client
from aiohttp import web
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.registry import Collector

from bupu_producers.gateway.intake import Intake
from bupu_transport import http_limits

GAUGES: dict[str, tuple[str, Callable[[Intake, str], float]]] = {
    "bupu_gateway_source_alive": (
        "1 while the source is known to be alive, and ticks are sent.",
        lambda intake, _: intake.liveness.is_alive(monotonic()),
    ),
    "bupu_gateway_vehicles": ("Vehicles that are present.", lambda intake, region: intake.presence.vehicles[region]),
    "bupu_gateway_waiting_events": (
        "Events that wait for Kafka.",
        lambda intake, region: len(intake.presence.changes[region]),
    ),
}
COUNTERS: dict[str, tuple[str, str, Callable[[Intake], Mapping[str, int]]]] = {
    "bupu_gateway_messages_total": ("Polls, POSTs and MQTT messages.", "outcome", lambda one: one.counts.messages),
    "bupu_gateway_reports_total": ("Their entries, one for each vehicle.", "outcome", lambda one: one.counts.reports),
    "bupu_gateway_events_total": (
        "Events written to Kafka. `merged` are those that a newer one replaced during an outage.",
        "type",
        lambda one: one.counts.events,
    ),
}
"""Name: the help text, the label, and how to read the values."""


class Metrics(Collector):
    """Each region has its gauges. The counters are the whole gateway's, and bear its first region."""

    def __init__(self, intake: Intake) -> None:
        self._intake, self._regions = intake, list(intake.presence.changes)
        self._registry = prometheus_client.CollectorRegistry()
        self._registry.register(self)
        prometheus_client.ProcessCollector(registry=self._registry)
        for metric in http_limits.METRICS:
            self._registry.register(metric)

    def collect(self) -> Iterator[Metric]:
        for name, (text, read) in GAUGES.items():
            gauge = GaugeMetricFamily(name, text, labels=["region"])
            for region in self._regions:
                gauge.add_metric([region], float(read(self._intake, region)))
            yield gauge
        for name, (text, label, read_all) in COUNTERS.items():
            counter = CounterMetricFamily(name, text, labels=["region", label])
            for value, count in read_all(self._intake).items():
                counter.add_metric([self._regions[0], value], count)
            yield counter

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == "/metrics":
            body = prometheus_client.generate_latest(self._registry)
            return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})
        if request.path == "/healthz":
            return web.Response(text="ok\n")
        return web.Response(text="there are /metrics and /healthz\n", status=404)
