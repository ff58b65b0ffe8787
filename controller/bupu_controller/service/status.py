"""What is known of a region from outside its thread: only what has been committed."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import msgspec
import structlog
from msgspec.structs import replace

from bupu_controller.engine.engine import ClosedWindow
from bupu_controller.engine.feed.silence import longest_silence
from bupu_controller.engine.feed.sources import SILENT_SECONDS
from bupu_controller.service.usage import Usage
from bupu_controller.service.web.history import History
from bupu_schemas.events import Action
from bupu_schemas.outputs import AgentsReport, DeadLetter, SourceReport, WindowReport
from bupu_schemas.region import Region

Phase = Literal["starting", "standby", "restoring", "running", "retrying", "refused"]
WARNING_KINDS = (
    MISPLACED_EVENTS,
    UNKNOWN_REGION,
    SETTINGS_DIFFER,
    SHARED_INSTANCE_NAME,
    VEHICLES_IGNORED,
    AGENTS_SILENT,
    STOPS_FAILING,
    FEED_SILENT,
    TWO_AGENTS,
    PRETENDING_AGENT,
    AGENT_WARNING,
    SOURCE_SILENT,
    SOURCE_DIFFERS,
    SOURCE_CLOCK,
    ENDPOINTS_WITHDRAWN,
    ROLLOUT_HALTED,
) = (
    "misplaced-events",
    "unknown-region",
    "settings-differ",
    "shared-instance-name",
    "vehicles-ignored",
    "agents-silent",
    "stops-failing",
    "feed-silent",
    "two-agents",
    "pretending-agent",
    "agent-warning",
    "source-silent",
    "source-differs",
    "source-clock",
    "endpoints-withdrawn",
    "rollout-halted",
)
WARNING_SECONDS = 900
"""A warning about a feed ends when its last cause is so old."""


@dataclass
class RegionStatus:
    region: Region
    poa_positions: msgspec.Raw
    """For the page alone. As JSON they take a sixth of the memory, so the region is kept without them."""
    phase: Phase = "starting"
    problem: str | None = None
    warnings: dict[str, str] = field(default_factory=dict)
    """By kind: what a person should mend, though the region runs."""
    failing_since: float | None = None
    """The monotonic time since which a commit has been tried without success."""
    report: WindowReport | None = None
    """The last window's, or a description of the restored state."""
    usage: Usage | None = None
    history: History = field(default_factory=History)
    drained: list[str] = field(default_factory=list)
    capacity_changes: dict[str, int] = field(default_factory=dict)
    scheduled: list[Action] = field(default_factory=list)
    repairs: Counter[str] = field(default_factory=Counter)
    agents: AgentsReport | None = None
    """Its outcomes count since this instance started."""
    sources: dict[str, SourceReport] = field(default_factory=dict)
    unknown_vehicles: int = 0
    """These two are the last report's, unless the whole feed has fallen silent since."""
    dead_letters: int = 0
    crowded_starts: int = 0
    worst_load: float = 0
    """This and the count above are since this instance started."""
    worst_load_on: str | None = None
    lag_records: int = 0
    lag_seconds: float = 0
    replay_ended: bool = False
    """The feed's last record was the tick that ends a replay."""
    settled_offset: int = 0
    """Every event before this offset is part of a committed window, or changes nothing."""
    last_commit: float = field(default_factory=time.time)
    """Unix time."""
    listeners: list[Callable[[ClosedWindow], None]] = field(default_factory=list)
    pretending_expected: int = 0
    """The demo's own agent."""
    _feed_silence: float = 0
    _ignored: int = 0
    _ignored_at: float = 0

    @classmethod
    def of(cls, region: Region) -> "RegionStatus":
        positions = msgspec.Raw(msgspec.json.encode(region.topology.poa_positions))
        return cls(replace(region, topology=replace(region.topology, poa_positions=None)), positions)

    def warn(self, kind: str, text: str | None) -> None:
        """With None, the warning is over."""
        if text is None:
            self.warnings.pop(kind, None)
            return
        if kind not in self.warnings:
            structlog.get_logger().error(text, region=self.region.name)
        self.warnings[kind] = text

    def note_ignored(self, letters: list[DeadLetter]) -> None:
        """Call with each commit. Handovers of a vehicle that never arrived mean that it drives with no chain."""
        if ignored := [
            d for d in letters if d.code == "unknown-vehicle" and d.payload.startswith('{"type":"handover"')
        ]:
            self._ignored, self._ignored_at = self._ignored + len(ignored), time.monotonic()
            self.warn(
                VEHICLES_IGNORED,
                f"vehicles are being ignored: {self._ignored} handovers came with no arrival (the last: "
                f"{ignored[-1].reason}). Put `service` in handovers, or name one with --default-service",
            )
        elif self._ignored and time.monotonic() > self._ignored_at + WARNING_SECONDS:
            self._ignored = 0
            self.warn(VEHICLES_IGNORED, None)

    def note_feed(self, silent_seconds: float) -> None:
        """With the real time since the live feed's last record, or 0 if none is expected."""
        is_silent = silent_seconds > longest_silence(self.region.control.period) and self.report and self.report.chains
        text = (
            f"the feed has sent no event or tick for {silent_seconds:.0f} s, so nobody knows whether the vehicles are "
            "served. Check the feed; a quiet one should send ticks"
        )
        self.warn(FEED_SILENT, text if is_silent else None)
        self._feed_silence = silent_seconds
        self._note_sources()

    def _note_sources(self) -> None:
        """While all sources are silent no window closes, so no report says so."""
        if (report := self.report) is None:
            return
        self.sources, self.unknown_vehicles = report.sources, report.unknown_vehicles
        if report.sources and self._feed_silence > SILENT_SECONDS:
            self.unknown_vehicles = report.chains
            self.sources = {
                name: replace(source, silent=True, silent_seconds=source.silent_seconds + self._feed_silence)
                for name, source in report.sources.items()
            }

        def warn(kind: str, text: str, applies: Callable[[SourceReport], bool]) -> None:
            names = ", ".join(repr(name) for name, source in self.sources.items() if applies(source))
            self.warn(kind, f"source {names} {text}" if names else None)

        silent = "is silent. Its vehicles keep their chains for an hour, and their time counts in no availability"
        warn(SOURCE_SILENT, silent, lambda one: one.silent and one.vehicles > 0)
        differs = "has other PoAs than the controller. Restart it with the controller's scenario"
        warn(SOURCE_DIFFERS, differs, lambda one: one.other_poas and not one.silent)
        clock = "has another time than the others, so its events count as of now. Set its machine's clock"
        warn(SOURCE_CLOCK, clock, lambda one: one.wrong_clock and not one.silent)

    def note_agents(self, agents: AgentsReport) -> None:
        before, log = self.agents, structlog.get_logger().bind(region=self.region.name)
        troubled, outcomes = (before.troubled, before.outcomes) if before else ({}, {})
        for name in agents.troubled.keys() - troubled.keys():
            log.warning(agents.troubled[name], datacenter=name)
        for name in troubled.keys() - agents.troubled.keys():
            log.info("in order again", datacenter=name)
        failing = f"{agents.failing_stops} copies do not stop, and still hold their CPU. See their agents' logs"
        self.warn(STOPS_FAILING, failing if agents.failing_stops else None)
        twice = f"two agents serve {', '.join(agents.served_twice)}, so each chain there may run twice. Stop one"
        self.warn(TWO_AGENTS, twice if agents.served_twice else None)
        pretending = "an agent answers but runs nothing, so availability is not real. Give it --exec or --kubernetes"
        self.warn(PRETENDING_AGENT, pretending if agents.pretending > self.pretending_expected else None)
        self.warn(AGENT_WARNING, "; ".join(agents.warnings) or None)
        self.agents = replace(agents, outcomes=dict(Counter(outcomes) + Counter(agents.outcomes)))

    def add(self, window: ClosedWindow) -> None:
        self.report = window.standing or window.report
        self._note_sources()
        rollouts = ((name, one.rollout) for name, one in window.report.services.items())
        halts = [
            f"the rollout of {name!r} to {one.revision!r} has halted, and the old copies serve on: {one.halted}"
            for name, one in rollouts
            if one and one.halted
        ]
        self.warn(ROLLOUT_HALTED, "; ".join(halts) or None)
        self.crowded_starts += window.report.crowded_starts
        if window.report.worst_load > self.worst_load:
            self.worst_load, self.worst_load_on = window.report.worst_load, window.report.worst_load_on
        self.history.add(window)
        for listener in self.listeners:
            listener(window)
