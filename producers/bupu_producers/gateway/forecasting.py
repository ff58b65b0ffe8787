"""Forecast events for a live source's positions."""

from math import nan

from msgspec.structs import replace

from bupu_producers.gateway.positions import Areas
from bupu_producers.gateway.reader import Report
from bupu_producers.heading import HeadingForecaster
from bupu_schemas.events import Forecast
from bupu_schemas.region import Region

_START_SECONDS = 10
"""The controller may have been given a start time that the scenario lacks. It acts on no forecast before it must."""


class Forecasting:
    def __init__(self, region: Region, areas: Areas) -> None:
        self._forecaster = HeadingForecaster(region, least_start=_START_SECONDS)
        self._region, self._areas = region.name, areas
        self._numbers = {name: number for number, name in enumerate(region.topology.poa_names)}
        self.forget = self._forecaster.forget

    def forecasts(self, fixes: list[tuple[Report, str]], now: float) -> list[Forecast]:
        """From fixes with their PoAs. A speed follows from the device's own times, but the events bear `now`."""
        reports = [report for report, _ in fixes]
        found = self._forecaster.forecasts(
            [report.vehicle for report in reports],
            [now if report.time is None else report.time for report in reports],
            self._areas.to_metres(self._region, [report.point for report in reports if report.point]),
            [self._numbers[poa] for _, poa in fixes],
            [nan if report.heading is None else report.heading for report in reports],
            [nan if report.speed is None else report.speed for report in reports],
        )
        newest = {event.vehicle: event.time for event in found}
        return [replace(event, time=now) for event in found if event.time == newest[event.vehicle]]
