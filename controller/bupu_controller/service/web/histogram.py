"""A Prometheus histogram that takes a whole array at once. The client library's takes one value at a time."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client import CollectorRegistry
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from bupu_controller.native.arrays import Floats

_UNDER_A_SECOND = 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5
TIMES = np.array([*_UNDER_A_SECOND, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, np.inf])
_MILLISECONDS = *range(1, 11), 12, 14, 16, 18, 20, 22.5, 25, 30, 40, 50, 60, 80, 100, 150, 200, 300, 500, 1000, np.inf
DELAYS = np.array(_MILLISECONDS) / 1000


class Series:
    def __init__(self, bounds: Floats) -> None:
        self._bounds, self.counts, self.sum = bounds, np.zeros(len(bounds)), 0.0
        self.created = time.time()

    def observe(self, seconds: Floats | float, weights: Floats | float = 1) -> None:
        np.add.at(self.counts, self._bounds.searchsorted(seconds), weights)
        self.sum += float(np.sum(seconds * weights))


class Histogram(Collector):
    def __init__(
        self, name: str, text: str, labels: Sequence[str], registry: CollectorRegistry, bounds: Floats
    ) -> None:
        self._name, self._text, self._labels, self._bounds = name, text, labels, bounds
        self._series: defaultdict[tuple[str, ...], Series] = defaultdict(lambda: Series(bounds))
        registry.register(self)

    def labels(self, *values: str) -> Series:
        return self._series[values]

    def collect(self) -> Iterator[HistogramMetricFamily]:
        family = HistogramMetricFamily(self._name, self._text, labels=self._labels)
        for labels, series in self._series.items():
            buckets = zip(map(floatToGoString, self._bounds), series.counts.cumsum().tolist(), strict=True)
            family.add_metric(labels, list(buckets), series.sum)
            family.add_sample(f"{self._name}_created", dict(zip(self._labels, labels, strict=True)), series.created)
        yield family
