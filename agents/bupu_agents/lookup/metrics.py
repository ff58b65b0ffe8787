"""The lookup's Prometheus metrics. None names a vehicle, so they need no token."""

from collections.abc import Callable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bupu_agents.lookup.lookup import Lookup
from bupu_transport import http_limits

Table = dict[str, tuple[str, Callable[[Lookup], float]]]
"""Name: the help text, and how to read the value."""

GAUGES: Table = {
    "bupu_lookup_ready": ("1 once the lookup has caught up, else 0.", lambda lookup: not lookup.not_ready()),
    "bupu_lookup_age_seconds": (
        "Time since all answers were last known to be current. Infinite until the lookup has caught up.",
        lambda lookup: lookup.age(lookup.silent_region()),
    ),
    "bupu_lookup_vehicles": ("Vehicles that the lookup knows.", lambda lookup: lookup.follower.vehicles),
    "bupu_lookup_waiting_clients": ("Clients that wait for a newer answer.", lambda lookup: lookup.waiting),
    "bupu_lookup_waiting_clients_limit": ("The most clients that may wait.", lambda lookup: lookup.most_waiting),
}
COUNTERS: Table = {
    "bupu_lookup_records_total": ("Records read from the endpoints topic.", lambda lookup: lookup.follower.records),
    "bupu_lookup_unreadable_records_total": (
        "Records that were no answer, or had the wrong key.",
        lambda lookup: lookup.follower.unreadable,
    ),
    "bupu_lookup_fresh_starts_total": (
        "Times that the lookup lost its place, and read the topic from its beginning.",
        lambda lookup: lookup.follower.fresh_starts,
    ),
}
QUERIES = "bupu_lookup_queries_total", "Queries, by `ok` or the code of their refusal."


class Metrics(Collector):
    """It reads the lookup and its outcomes at each scrape, so that a query costs no more than an increment."""

    def __init__(self, lookup: Lookup, outcomes: Mapping[str, int]) -> None:
        self._lookup, self._outcomes = lookup, outcomes
        self.registry = CollectorRegistry()
        for collector in (self, *http_limits.METRICS):
            self.registry.register(collector)
        ProcessCollector(registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        for family, table in ((GaugeMetricFamily, GAUGES), (CounterMetricFamily, COUNTERS)):
            for name, (text, read) in table.items():
                yield family(name, text, value=float(read(self._lookup)))
        queries = CounterMetricFamily(*QUERIES, labels=["outcome"])
        for outcome, count in self._outcomes.items():
            queries.add_metric([outcome], count)
        yield queries
