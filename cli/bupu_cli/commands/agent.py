"""`bupu agent`."""

import sys
from argparse import Namespace
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, closing
from functools import partial
from math import inf
from typing import Any

import structlog

from bupu_agents.answers import Answers, Send, to_kafka
from bupu_agents.default_state import open_default
from bupu_agents.environment import site_variables
from bupu_agents.listing import Listing
from bupu_agents.mqtt.answers import to_bridge
from bupu_agents.mqtt.follower import MqttFollower
from bupu_agents.program import Program
from bupu_agents.reference import KafkaFollower
from bupu_agents.state_file import StateFile
from bupu_agents.stream import AgentsStream, CommandStream
from bupu_agents.work.agent import ConcurrentAgent, WorkOptions
from bupu_agents.work.checking_agent import CheckingAgent
from bupu_agents.work.in_order_agent import InOrderAgent
from bupu_cli.kubernetes_agent import on_kubernetes
from bupu_cli.long_running import configure_logging, run_until_signal
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.settings import KafkaSettings
from bupu_transport.tasks import until_first_ends

_CONCURRENCY, _OVERLAP_SECONDS = 32, 30
_CONFLICTS = {
    ("mqtt", "from_beginning"): "MQTT keeps no history, so --from-beginning cannot go with --mqtt",
    ("list", "from_beginning"): "--from-beginning does not know the present chains, so it cannot go with --list",
    ("kubernetes", "list"): "the pods show what runs, so --list cannot go with --kubernetes",
    ("kubernetes", "from_beginning"): "--from-beginning starts with no chains, so it cannot go with --kubernetes",
    ("kubernetes", "program"): "an agent either runs a program or makes pods, so --exec cannot go with --kubernetes",
    ("kubernetes", "state"): "the pods are the agent's state, so --state cannot go with --kubernetes",
}


def run(args: Namespace) -> None:
    configure_logging(args.log_level, args.log_format)
    for flags, cause in _CONFLICTS.items():
        if all(getattr(args, flag) for flag in flags):
            raise InputError(cause)
    if args.kubernetes and not args.pod_templates:
        raise InputError("--kubernetes needs --pod-templates FILE; deploy/kubernetes/pod-templates.yaml is an example")
    if args.list is not None and args.program is None:
        raise InputError("--list needs --exec, to start what is missing and to release orphans")
    run_until_signal(_Agent(args).run())


class _Agent:
    def __init__(self, args: Namespace) -> None:
        self._args = args
        self._has_state_file = False
        self._broker = (
            MqttSettings.from_environment(args.mqtt, args.namespace)
            if args.mqtt
            else KafkaSettings.from_environment(args.bootstrap, args.namespace)
        )
        namespace = self._broker.namespace
        site = site_variables(namespace, args.datacenter)
        self._program = None if args.program is None else Program(args.program, args.retries, args.timeout, site)
        self._listing = None if args.list is None else Listing(args.list, args.timeout, namespace, site)
        self._follower: MqttFollower | KafkaFollower
        self._agent: ConcurrentAgent[Any]

    async def run(self) -> None:
        args, broker = self._args, self._broker
        async with AsyncExitStack() as stack:
            log = stack.enter_context(args.commands.open("ab")) if args.commands else sys.stdout.buffer
            answers = (
                Answers(args.region, args.datacenter, self._last_read, self._stopped_to) if args.acknowledge else None
            )
            concurrency = args.concurrency or (_CONCURRENCY if args.acknowledge or args.kubernetes else 1)
            if (overlap := args.overlap_timeout) is None:
                overlap = inf if args.acknowledge else _OVERLAP_SECONDS
            options = WorkOptions(args.datacenter, concurrency, overlap, answers, log, args.region)
            if args.kubernetes:
                self._agent = await on_kubernetes(args, options, stack)
            else:
                self._agent = await self._with_program(options, stack)
            jobs = [self._agent.run(self._commands(self._agent.chains))]
            if isinstance(self._agent, CheckingAgent):
                self._agent.follower = self._follower
            if answers:
                sending = to_bridge(broker, args.datacenter) if isinstance(broker, MqttSettings) else to_kafka(broker)
                jobs.append(_answer(answers, sending))
            await until_first_ends(*jobs)

    async def _with_program(self, options: WorkOptions, stack: AsyncExitStack) -> CheckingAgent:
        if options.answers and not self._program:
            options.answers.pretending = True
            structlog.get_logger().warning("pretending: with no --exec or --kubernetes, it answers but runs nothing")
        state_file = stack.enter_context(closing(await self._state_file()))
        self._has_state_file = state_file.is_on_disk
        kind = CheckingAgent if self._args.acknowledge or self._args.concurrency else InOrderAgent
        agent = kind(options, self._program, state_file, self._listing)
        await agent.begin()
        return agent

    def _last_read(self) -> Mapping[str, int]:
        return self._follower.seq

    def _stopped_to(self, region: str) -> int:
        return self._agent.stopped_to(region, self._follower.complete_to(region))

    def _commands(self, running: Callable[[], list[Placement]]) -> AsyncIterator[Command]:
        args, broker = self._args, self._broker
        if isinstance(broker, MqttSettings):
            self._follower = MqttFollower(
                args.region, args.datacenter, running(), answers=args.acknowledge, patient=self._has_state_file
            )
            return self._follower.commands(broker)
        chosen = {"region": args.region, "datacenters": args.datacenter, "from_beginning": args.from_beginning}
        stream = partial(AgentsStream if args.acknowledge else CommandStream, broker, **chosen)
        self._follower = KafkaFollower(stream, running, answers=args.acknowledge)
        return self._follower.commands()

    async def _state_file(self) -> StateFile:
        """Chains end or move away while an agent is down, and it must know afterwards what to stop."""
        args = self._args
        if args.program and not args.state:
            return await open_default(self._broker, args.region, args.datacenter)
        return StateFile(args.state, args.region, args.datacenter)


async def _answer(answers: Answers, sending: AbstractAsyncContextManager[Send]) -> None:
    async with sending as send:
        await answers.run(send)
