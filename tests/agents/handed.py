"""An agent that is handed commands by the test, with no controller and no broker."""

import asyncio
import io
from contextlib import asynccontextmanager
from math import inf

from bupu_agents.answers import Answers
from bupu_agents.mqtt.follower import MqttFollower
from bupu_agents.reports import Reports
from bupu_agents.wanted import Scope, wanted_in
from bupu_agents.wanted_copies import WantedCopies
from bupu_agents.work.agent import WorkOptions
from bupu_schemas import Done, Failed
from bupu_schemas.outputs import Command
from bupu_transport.mqtt.settings import MqttSettings


async def until(condition):
    async with asyncio.timeout(45):
        while not condition():
            await asyncio.sleep(0.02)


class Handed:
    def __init__(self, datacenters=None, region="r", *, answers=True):
        self.region, self.seq, self.events, self._changes = region, 0, [], asyncio.Queue()
        self.options = WorkOptions(
            Scope(region, datacenters), 8 if answers else 1, inf, answers, Reports(), io.BytesIO()
        )
        self.wanted = WantedCopies(self.options.scope, keeps_old_copies=answers)
        self.follower = MqttFollower(
            WantedCopies(self.options.scope, keeps_old_copies=answers), MqttSettings("127.0.0.1:1883")
        )
        """It never connects, and knows no placement until the test has it `take` a message."""

    @asynccontextmanager
    async def running(self, agent):
        async def changes():
            while True:
                yield await self._changes.get()

        async def send(_, events):
            self.events += events

        self.agent = agent
        self.wanted.remember(copy.placement for copy in agent.copies())
        agent.on_stopped = self.wanted.forget_old
        answers = Answers(self.options.reports, self.options.scope, dict)
        tasks = [asyncio.create_task(job) for job in (agent.run(changes()), answers.run(send))]
        self.has_ended = tasks[0].done
        try:
            yield self
        finally:
            for task in tasks:
                if not task.cancel():
                    task.result()
            await asyncio.wait(tasks)

    def _hand(self, changes):
        for change in changes:
            self._changes.put_nowait(change)

    def catch_up(self, seq, chains, with_old_copies=()):
        """As from the placements at this seq."""
        self.seq, places = seq, self.wanted.places_of(self.region)
        self._hand(self.wanted.catch_up(places, wanted_in(chains, with_old_copies), seq))

    def command(self, text, reason="handover", cpu=(1,), **fields):
        """`text` is like `migrate v a>b`. The chain is named after its vehicle."""
        kind, vehicle, ends = text.split()
        source, target = ends.split(">")
        self.seq += 1
        chain = vehicle, vehicle, "s", target, cpu, reason, source or None
        self._hand(self.wanted.apply(Command(kind, self.region, self.seq, 0, *chain, **fields)))

    @property
    def answers(self):
        """Each is like `done 2 b`, or `done 2 b host:1`. A failure with `died` is `died`."""
        return [
            f"{'done' if isinstance(e, Done) else 'died' if e.died else 'failed'} {e.seq} {e.datacenter}"
            + (f" {e.endpoint}" if isinstance(e, Done) and e.endpoint else "")
            for e in self.events
            if isinstance(e, Done | Failed)
        ]

    async def answered(self, *answers):
        await until(lambda: set(answers) <= set(self.answers))

    @property
    def stopped_to(self):
        return self.agent.stopped_to(self.region, self.seq)
