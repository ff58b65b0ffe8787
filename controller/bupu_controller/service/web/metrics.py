"""Prometheus metrics. Labels are regions, levels, services, sources, short lists and places, never vehicles."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from bupu_controller.engine.reasons import REASONS, REASONS_BY_TYPE, TYPES
from bupu_controller.native.arrays import Floats, Ints
from bupu_controller.service.status import WARNING_KINDS, RegionStatus
from bupu_controller.service.stopwatch import PHASES
from bupu_controller.service.usage import MOST_DATACENTERS
from bupu_controller.service.web.histogram import DELAYS, TIMES, Histogram
from bupu_schemas.outputs import DEAD_LETTER_CODES, OUTCOMES, REPAIRS, AgentsReport, Command, DeadLetter, WindowReport
from bupu_schemas.region import Region
from bupu_transport import http_limits

_PARTS = ("cpu", "bandwidth", "migration")
_NO_AGENTS = AgentsReport(0, 0, 0, 0, 0, False, 0, 0, {}, {}, {})
Table = dict[str, tuple[tuple[str, ...], str]]
"""Name: the labels beside `region`, and the help text."""

COUNTERS: Table = {
    "bupu_windows_total": ((), "Windows committed."),
    "bupu_event_time_seconds_total": ((), "Event time that the committed windows cover."),
    "bupu_cost_total": (("part",), "Cost of the committed windows."),
    "bupu_commands_total": (("type", "reason"), "Commands committed."),
    "bupu_reshuffles_total": ((), "Windows in which chains were placed anew to make everything fit."),
    "bupu_bounces_total": ((), "Migrations back to a datacenter left only a few windows before."),
    "bupu_sla_violations_total": (("service",), "SLA violations begun."),
    "bupu_sla_violation_seconds_total": (("service",), "Event time that chains spent in violation."),
    "bupu_vehicle_seconds_total": (("service",), "Vehicles' event time. Availability is the share not in violation."),
    "bupu_unknown_seconds_total": ((), "Event time in which the feed was silent. It counts in no availability."),
    "bupu_first_services_total": (("service",), "Vehicles that were served for the first time."),
    "bupu_first_service_seconds_total": (("service",), "Event time from those vehicles' arrivals until then."),
    "bupu_violation_cost_total": ((), "What the violations were worth. It is no part of the cost."),
    "bupu_takeovers_total": ((), "Migrations in which a standby took over. Their command is a release."),
    "bupu_seat_changes_total": (("service",), "Migrations in which a vehicle changed its seat. They have no command."),
    "bupu_crowded_starts_total": ((), "Starts on a datacenter that is overfull with its old and stopping copies."),
    "bupu_events_total": ((), "Vehicle and operator events applied."),
    "bupu_late_events_total": ((), "Events that joined a later window than their own."),
    "bupu_feed_repairs_total": (("repair",), "Events that were dropped or repaired, and vehicles that expired."),
    "bupu_bad_events_total": (("code",), "Events and records sent to the dead-letter topic."),
    "bupu_policy_faults_total": ((), "Windows in which the policy's decision was refused and BUPU stood in."),
    "bupu_answers_total": (("outcome",), "Agents' acknowledgements, and starts and stops that got none in time."),
    "bupu_endpoint_updates_total": ((), "Vehicles' answers that were written to the endpoints topic."),
    "bupu_restores_total": ((), "Times that this instance read the region's state from Kafka."),
}
HISTOGRAMS: Table = {
    "bupu_solve_seconds": ((), "Time that the policy took for a window."),
    "bupu_window_phase_seconds": (("phase",), "Time spent on a window, by phase."),
    "bupu_commit_delay_seconds": ((), "Time from the sending of a window's closing event to its commit."),
    "bupu_restore_seconds": ((), "Time taken to restore the region."),
    "bupu_delay_seconds": (("service",), "Delays by the model. The counts are the vehicles' seconds with each."),
    "bupu_command_to_ready_seconds": (("service",), "Real time from the commit of a start to its acknowledgement."),
}
GAUGES: Table = {
    "bupu_region_running": ((), "1 if this instance runs the region, else 0."),
    "bupu_warning": (("kind",), "1 while the region has this warning, else 0. `bupu status` shows its text."),
    "bupu_period_seconds": ((), "The window length T."),
    "bupu_cost_per_second": (("part",), "Cost of the last window, for one second of event time."),
    "bupu_augmentation_ratio": ((), "The factor R by which capacity is stretched."),
    "bupu_needed_augmentation": ((), "The least R at which all chains would fit. Infinite if no stretch would do."),
    "bupu_vehicles": (("service",), "Vehicles present, served or not."),
    "bupu_unknown_vehicles": ((), "Vehicles that only silent sources list. Their time counts in no availability."),
    "bupu_source_vehicles": (("source",), "Vehicles that a source of the feed lists."),
    "bupu_source_silent": (("source",), "1 if the source has said nothing for 10 s, else 0."),
    "bupu_unserved_chains": (("service",), "Chains that run nowhere."),
    "bupu_chains": (("level",), "Main chains running."),
    "bupu_utilisation_ratio": (("level",), "CPU in use over capacity, drained datacenters left out."),
    "bupu_detours": ((), "Main chains that run off their vehicles' paths."),
    "bupu_instances": (("service",), "Instances of a shared service that run or are starting."),
    "bupu_free_seats": (("service",), "Their seats that a vehicle could take at once."),
    "bupu_outdated_chains": (("service",), "Chains that a rollout has yet to replace."),
    "bupu_standbys": ((), "Standbys running."),
    "bupu_standby_cpu_units": ((), "CPU that the standbys hold."),
    "bupu_overlap_cpu_units": (("level",), "CPU that old copies hold until the new ones are ready."),
    "bupu_worst_load_ratio": ((), "The most that a datacenter holds, all copies counted, over its capacity."),
    "bupu_drained_datacenters": ((), "Datacenters that an operator has drained."),
    "bupu_commands_in_flight": ((), "Starts that await their acknowledgement."),
    "bupu_optional_moves_in_flight": ((), "Those of them that only save cost."),
    "bupu_queued_starts": ((), "Starts that the limit on those in flight holds back."),
    "bupu_waiting_chains": ((), "Chains that should leave a ready copy, and cannot yet."),
    "bupu_stopping_copies": ((), "Copies that have been told to stop, and have not yet."),
    "bupu_stopping_cpu_units": ((), "CPU that those copies hold."),
    "bupu_failing_stops": ((), "Those of them whose stop has failed."),
    "bupu_expected_start_seconds": (("service",), "The scenario's `start_seconds`."),
    "bupu_failing_chains": ((), "Chains whose last start has failed."),
    "bupu_down_datacenters": ((), "Datacenters that are kept empty, since their agents are silent or say so."),
    "bupu_avoided_datacenters": ((), "Datacenters that get no new chain for now, since starts fail there."),
    "bupu_agents": (("state",), "Agents that have sent heartbeats: `alive` or `silent`."),
    "bupu_scheduled_events": ((), "Operator events that wait for their time."),
    "bupu_short_chains": (
        ("datacenter", "poa", "resource", "priority"),
        "Chains that do not fit without a stretch, at the places most short. `priority` has taken the room, if set.",
    ),
    "bupu_datacenter_used": (
        ("datacenter", "resource"),
        f"What all copies hold of a resource, with `cpu` in units. For up to {MOST_DATACENTERS} datacenters a region.",
    ),
    "bupu_datacenter_capacity": (
        ("datacenter", "resource"),
        "What the datacenter has of it, with the same limit. `cpu` is 0 while it is drained or down.",
    ),
    "bupu_lag_records": ((), "Records in the region's events partition that are not read yet."),
    "bupu_lag_seconds": ((), "Age of the oldest record not read yet."),
    "bupu_last_commit_timestamp_seconds": ((), "Unix time of the last commit, or of the start before any."),
}
BROKER_UP = "bupu_broker_up", "1 if the Kafka cluster answers, else 0."
READY = "bupu_ready", "1 if this instance's windows can commit, as /readyz says, else 0."


class Metrics:
    def __init__(self, statuses: Mapping[str, RegionStatus], is_ready: Callable[[], bool]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        for collector in (_Gauges(statuses), *http_limits.METRICS):
            registry.register(collector)
        self.broker_up = Gauge(*BROKER_UP, registry=registry)
        Gauge(*READY, registry=registry).set_function(is_ready)
        self._counters = {
            name: Counter(name, text, ("region", *labels), registry=registry)
            for name, (labels, text) in COUNTERS.items()
        }
        self._histograms = {
            name: Histogram(
                name, text, ("region", *labels), registry, DELAYS if name == "bupu_delay_seconds" else TIMES
            )
            for name, (labels, text) in HISTOGRAMS.items()
        }
        for status in statuses.values():
            self._start_at_zero(status)

    def committed(self, report: WindowReport, seconds: dict[str, float], delay: float) -> None:
        def count(name: str, amount: float, *labels: str) -> None:
            self._counters[name].labels(report.region, *labels).inc(max(0, amount))

        count("bupu_windows_total", 1)
        count("bupu_event_time_seconds_total", report.seconds)
        count("bupu_unknown_seconds_total", report.unknown_seconds)
        count("bupu_reshuffles_total", report.reshuffled)
        count("bupu_bounces_total", report.bounces)
        count("bupu_violation_cost_total", report.violation_cost)
        count("bupu_crowded_starts_total", report.crowded_starts)
        reseated = sum(service.seats.changes for service in report.services.values() if service.seats)
        count("bupu_takeovers_total", report.migrations - reseated - sum(report.commands.get("migrate", {}).values()))
        count("bupu_events_total", report.events)
        count("bupu_late_events_total", report.late_events)
        count("bupu_policy_faults_total", report.policy_fault is not None)
        for part in _PARTS:
            count("bupu_cost_total", getattr(report.cost, part), part)
        for kind, by_reason in report.commands.items():
            for reason, commands in by_reason.items():
                count("bupu_commands_total", commands, kind, reason)
        for name, service in report.services.items():
            count("bupu_sla_violations_total", service.violations, name)
            count("bupu_sla_violation_seconds_total", service.violation_seconds, name)
            count("bupu_first_services_total", service.first_services, name)
            count("bupu_first_service_seconds_total", service.first_service_seconds, name)
            count("bupu_vehicle_seconds_total", service.vehicle_seconds, name)
            count("bupu_seat_changes_total", service.seats.changes if service.seats else 0, name)
            delays, weights = np.reshape(service.delays, (-1, 2)).T
            self._histograms["bupu_delay_seconds"].labels(report.region, name).observe(
                (delays / 1000).round(7), weights
            )
        for phase, spent in seconds.items():
            self._histograms["bupu_window_phase_seconds"].labels(report.region, phase).observe(spent)
        self._histograms["bupu_solve_seconds"].labels(report.region).observe(seconds["solve"])
        self._histograms["bupu_commit_delay_seconds"].labels(report.region).observe(max(0, delay))

    def count_beside_windows(self, region: str, repairs: Mapping[str, int], releases: list[Command]) -> None:
        """A feed whose events are all stale closes no window, so repairs are not taken from the reports."""
        for repair, times in repairs.items():
            self._counters["bupu_feed_repairs_total"].labels(region, repair).inc(times)
        for release in releases:
            self._counters["bupu_commands_total"].labels(region, release.type, release.reason).inc()

    def published(self, region: str, answers: int) -> None:
        self._counters["bupu_endpoint_updates_total"].labels(region).inc(answers)

    def answered(self, region: Region, agents: AgentsReport, seconds: Floats, services: Ints) -> None:
        for outcome, times in agents.outcomes.items():
            self._counters["bupu_answers_total"].labels(region.name, outcome).inc(times)
        for number, service in enumerate(region.services if len(seconds) else ()):
            starts = self._histograms["bupu_command_to_ready_seconds"].labels(region.name, service.name)
            starts.observe(seconds[services == number])

    def refused(self, letters: list[DeadLetter]) -> None:
        for letter in letters:
            self._counters["bupu_bad_events_total"].labels(letter.region, letter.code).inc()

    def restored(self, region: str, seconds: float) -> None:
        self._counters["bupu_restores_total"].labels(region).inc()
        self._histograms["bupu_restore_seconds"].labels(region).observe(seconds)

    def _start_at_zero(self, status: RegionStatus) -> None:
        """A series that first appears with its first increment hides that increment from `rate`."""
        values: dict[tuple[str, ...], list[tuple[str, ...]]] = {
            (): [()],
            ("part",): [(part,) for part in _PARTS],
            ("phase",): [(phase,) for phase in PHASES],
            ("repair",): [(repair,) for repair in REPAIRS],
            ("outcome",): [(outcome,) for outcome in OUTCOMES],
            ("code",): [(code,) for code in DEAD_LETTER_CODES],
            ("service",): [(service.name,) for service in status.region.services],
            ("type", "reason"): [(TYPES[kind], REASONS[why]) for kind, whys in REASONS_BY_TYPE.items() for why in whys],
        }
        for name, (labels, _) in (COUNTERS | HISTOGRAMS).items():
            for combination in values[labels]:
                (self._counters.get(name) or self._histograms[name]).labels(status.region.name, *combination)


class _Gauges(Collector):
    """Read at each scrape, so that a region which has moved to another instance leaves no stale values here."""

    def __init__(self, statuses: Mapping[str, RegionStatus]) -> None:
        self._statuses = statuses

    def collect(self) -> Iterator[GaugeMetricFamily]:
        families = {
            name: GaugeMetricFamily(name, text, labels=("region", *more)) for name, (more, text) in GAUGES.items()
        }
        for region, status in self._statuses.items():
            for name, value, *labels in _readings(status):
                families[name].add_metric([region, *labels], value)
        yield from families.values()


def _readings(status: RegionStatus) -> Iterator[tuple[str, float, *tuple[str, ...]]]:
    yield "bupu_region_running", status.phase == "running"
    yield "bupu_period_seconds", status.region.control.period
    for one in status.region.services:
        yield "bupu_expected_start_seconds", one.start_seconds, one.name
    for kind in WARNING_KINDS:
        yield "bupu_warning", kind in status.warnings, kind
    if (report := status.report) is None:
        return
    yield "bupu_augmentation_ratio", report.augmentation
    yield "bupu_needed_augmentation", report.needed_augmentation or math.inf
    yield "bupu_unknown_vehicles", status.unknown_vehicles
    for name, source in status.sources.items():
        yield "bupu_source_vehicles", source.vehicles, name
        yield "bupu_source_silent", source.silent, name
    yield "bupu_detours", report.detours
    yield "bupu_standbys", report.standbys
    yield "bupu_standby_cpu_units", report.standby_cpu
    yield "bupu_worst_load_ratio", report.worst_load
    yield "bupu_drained_datacenters", len(status.drained)
    agents = status.agents or _NO_AGENTS
    yield "bupu_commands_in_flight", agents.in_flight
    yield "bupu_optional_moves_in_flight", agents.optional_in_flight
    yield "bupu_queued_starts", agents.queued
    yield "bupu_waiting_chains", agents.waiting
    yield "bupu_stopping_copies", agents.stopping
    yield "bupu_stopping_cpu_units", agents.stopping_cpu
    yield "bupu_failing_stops", agents.failing_stops
    yield "bupu_failing_chains", agents.failing_chains
    yield "bupu_down_datacenters", agents.down
    yield "bupu_avoided_datacenters", agents.avoided
    yield "bupu_agents", agents.agents, "alive"
    yield "bupu_agents", agents.silent_agents, "silent"
    yield "bupu_scheduled_events", len(status.scheduled)
    for short in report.shortages:
        priority = "" if short.priority is None else str(short.priority)
        yield "bupu_short_chains", short.chains, short.datacenter, short.poa, short.resource, priority
    for datacenter, resource, used, has in status.usage.rows() if status.usage and status.phase == "running" else ():
        yield "bupu_datacenter_used", used, datacenter, resource
        yield "bupu_datacenter_capacity", has, datacenter, resource
    yield "bupu_lag_records", status.lag_records
    yield "bupu_lag_seconds", status.lag_seconds
    yield "bupu_last_commit_timestamp_seconds", status.last_commit
    for part in _PARTS:
        yield "bupu_cost_per_second", getattr(report.cost_per_second, part), part
    for name, service in report.services.items():
        yield "bupu_vehicles", service.chains, name
        yield "bupu_unserved_chains", service.unserved, name
        yield "bupu_instances", service.seats.instances if service.seats else 0, name
        yield "bupu_free_seats", service.seats.free if service.seats else 0, name
        yield "bupu_outdated_chains", service.rollout.outdated if service.rollout else 0, name
    for number, level in enumerate(report.levels):
        yield "bupu_chains", level.chains, str(number)
        yield "bupu_overlap_cpu_units", level.overlap, str(number)
        yield "bupu_utilisation_ratio", level.used / max(1, level.capacity), str(number)
