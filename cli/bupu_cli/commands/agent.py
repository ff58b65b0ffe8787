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
from bupu_agents.mqtt.answers import to_bridge
from bupu_agents.mqtt.follower import MqttFollower
from bupu_agents.mqtt.settings import MqttSettings
from bupu_agents.program import Program
from bupu_agents.reference import KafkaFollower, act
from bupu_agents.state_file import StateFile, default_path
from bupu_agents.stream import AgentsStream, CommandStream
from bupu_agents.work.agent import ConcurrentAgent, WorkOptions
from bupu_agents.work.program_agent import ProgramAgent
from bupu_cli.kubernetes_agent import on_kubernetes
from bupu_cli.long_running import configure_logging, run_until_signal
from bupu_schemas.errors import InputError
from bupu_schemas.outputs import Command, Placement
from bupu_transport.settings import KafkaSettings
from bupu_transport.tasks import until_first_ends

_CONCURRENCY, _OVERLAP_SECONDS = 32, 30
_CONFLICTS = {
    ("mqtt", "from_beginning"): "MQTT keeps no history, so --from-beginning cannot go with --mqtt",
    ("state", "from_beginning"): "--from-beginning starts with no chains, so it cannot go with --state",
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
    run_until_signal(_Agent(args).run())


class _Agent:
    def __init__(self, args: Namespace) -> None:
        self._args = args
        self._program = None if args.program is None else Program(args.program, args.retries, args.timeout)
        self._broker = (
            MqttSettings.from_environment(args.mqtt, args.namespace)
            if args.mqtt
            else KafkaSettings.from_environment(args.bootstrap, args.namespace)
        )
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
            options = WorkOptions(args.datacenter, concurrency, overlap, answers, log)
            if args.kubernetes:
                self._agent = await on_kubernetes(args, options, stack)
            else:
                state_file = stack.enter_context(closing(self._state_file()))
                if not (args.acknowledge or args.concurrency):
                    await act(self._commands(state_file.chains), state_file, self._program, log)
                    return
                self._agent = ProgramAgent(options, self._program, state_file)
            jobs = [self._agent.run(self._commands(self._agent.chains))]
            if answers:
                sending = to_bridge(broker, args.datacenter) if isinstance(broker, MqttSettings) else to_kafka(broker)
                jobs.append(_answer(answers, sending))
            await until_first_ends(*jobs)

    def _last_read(self) -> Mapping[str, int]:
        return self._follower.seq

    def _stopped_to(self, region: str) -> int:
        return self._agent.stopped_to(region, self._follower.complete_to(region))

    def _commands(self, running: Callable[[], list[Placement]]) -> AsyncIterator[Command]:
        args, broker = self._args, self._broker
        if isinstance(broker, MqttSettings):
            self._follower = MqttFollower(args.region, args.datacenter, running(), answers=args.acknowledge)
            return self._follower.commands(broker)
        chosen = {"region": args.region, "datacenters": args.datacenter, "from_beginning": args.from_beginning}
        stream = partial(AgentsStream if args.acknowledge else CommandStream, broker, **chosen)
        self._follower = KafkaFollower(stream, running, answers=args.acknowledge)
        return self._follower.commands()

    def _state_file(self) -> StateFile:
        """Chains are moved away from an agent that is down, and it must know afterwards what to stop."""
        args = self._args
        if args.acknowledge and args.program and not (args.state or args.from_beginning):
            identity = args.mqtt or args.bootstrap, args.namespace, args.region, sorted(args.datacenter or ())
            try:
                return StateFile(default_path(*identity), args.region, args.datacenter)
            except (OSError, InputError) as error:
                structlog.get_logger().warning("what runs is forgotten at a restart; add --state", cause=str(error))
        return StateFile(args.state, args.region, args.datacenter)


async def _answer(answers: Answers, sending: AbstractAsyncContextManager[Send]) -> None:
    async with sending as send:
        await answers.run(send)
