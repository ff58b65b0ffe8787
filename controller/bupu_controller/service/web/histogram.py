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
_BOUNDS = np.array([*_UNDER_A_SECOND, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, np.inf])


class Series:
    def __init__(self) -> None:
        self.counts, self.sum = np.zeros(len(_BOUNDS), np.int64), 0.0
        self.created = time.time()

    def observe(self, seconds: Floats | float) -> None:
        np.add.at(self.counts, _BOUNDS.searchsorted(seconds), 1)
        self.sum += float(np.sum(seconds))


class Histogram(Collector):
    def __init__(self, name: str, text: str, labels: Sequence[str], registry: CollectorRegistry) -> None:
        self._name, self._text, self._labels = name, text, labels
        self._series: defaultdict[tuple[str, ...], Series] = defaultdict(Series)
        registry.register(self)

    def labels(self, *values: str) -> Series:
        return self._series[values]

    def collect(self) -> Iterator[HistogramMetricFamily]:
        family = HistogramMetricFamily(self._name, self._text, labels=self._labels)
        for labels, series in self._series.items():
            buckets = zip(map(floatToGoString, _BOUNDS), series.counts.cumsum().tolist(), strict=True)
            family.add_metric(labels, list(buckets), series.sum)
            family.add_sample(f"{self._name}_created", dict(zip(self._labels, labels, strict=True)), series.created)
        yield family
