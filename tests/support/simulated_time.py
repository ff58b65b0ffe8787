"""The engine and simulated agents, with no Kafka and no real clock, so that a busy machine changes nothing."""

from collections import deque

from bupu_lab.simulated_agents import SimulatedAgents
from bupu_schemas import Tick
from tests.support.regions import engine_for

_UNIX_TIME = 1e9


class SimulatedRun:
    def __init__(self, region, events, script):
        self.engine, self.agents = engine_for(region), SimulatedAgents(region, script)
        self._events, self.reports = deque(events), []
        self.agents.restart_at(0)

    def run_to(self, time):
        """Each event and each answer is sent at its own moment."""
        while self._events and self._events[0].time <= time:
            self._run_to(self._events.popleft())
        self._run_to(Tick(time))

    def send(self, events, time):
        for outcome in self.engine.feed(events, sent=_UNIX_TIME + time):
            self.reports.append(outcome.report)
            self.agents.read(outcome.commands, time)

    def _run_to(self, event):
        for time, answers in self.agents.until(event.time):
            self.send(answers, time)
        self.send([event], event.time)
