"""`bupu agent`."""

import sys
from argparse import Namespace
from contextlib import AsyncExitStack, closing
from math import inf
from typing import Any, BinaryIO

import structlog

from bupu_agents.answers import Answers, to_kafka
from bupu_agents.default_state import open_default
from bupu_agents.environment import site_variables
from bupu_agents.follower import Follower, KafkaFollower
from bupu_agents.listing import Listing
from bupu_agents.mqtt.answers import to_bridge
from bupu_agents.mqtt.follower import MqttFollower
from bupu_agents.program import Program
from bupu_agents.reports import Reports
from bupu_agents.state_file import StateFile
from bupu_agents.wanted import Scope
from bupu_agents.wanted_copies import WantedCopies
from bupu_agents.work.agent import ConcurrentAgent, WorkOptions
from bupu_agents.work.in_order_agent import InOrderAgent
from bupu_agents.work.program_agent import ProgramAgent
from bupu_agents.work.site import Site
from bupu_cli.kubernetes_agent import on_kubernetes
from bupu_cli.long_running import configure_logging, run_until_signal
from bupu_schemas.errors import InputError
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.settings import KafkaSettings
from bupu_transport.tasks import until_first_ends

_Broker = KafkaSettings | MqttSettings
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
    run_until_signal(_run(args))


async def _run(args: Namespace) -> None:
    wanted = WantedCopies(Scope(args.region, args.datacenter), keeps_old_copies=bool(args.acknowledge))
    broker: _Broker
    follower: Follower
    if args.mqtt:
        broker = MqttSettings.from_environment(args.mqtt, args.namespace)
        follower = MqttFollower(wanted, broker, patient=bool(args.program or args.state))
    else:
        broker = KafkaSettings.from_environment(args.bootstrap, args.namespace)
        follower = KafkaFollower(wanted, broker, from_beginning=args.from_beginning)
    async with AsyncExitStack() as stack:
        log = stack.enter_context(args.commands.open("ab")) if args.commands else sys.stdout.buffer
        options = _options(args, wanted.scope, log)
        agent: ConcurrentAgent[Any]
        if args.kubernetes:
            agent = await on_kubernetes(args, options, stack)
        else:
            agent = await _with_program(args, options, broker, follower, stack)
        wanted.remember(copy.placement for copy in agent.copies())
        agent.on_stopped = follower.stopped
        if args.acknowledge:
            await _run_and_answer(agent, options, broker, follower)
        else:
            await agent.run(follower.changes())


def _options(args: Namespace, scope: Scope, log: BinaryIO) -> WorkOptions:
    concurrency = args.concurrency or (_CONCURRENCY if args.acknowledge or args.kubernetes else 1)
    if (overlap := args.overlap_timeout) is None:
        overlap = inf if args.acknowledge else _OVERLAP_SECONDS
    return WorkOptions(scope, concurrency, overlap, bool(args.acknowledge), Reports(), log)


async def _with_program(
    args: Namespace, options: WorkOptions, broker: _Broker, follower: Follower, stack: AsyncExitStack
) -> ProgramAgent:
    variables = site_variables(broker.namespace, args.datacenter)
    program = None if args.program is None else Program(args.program, args.retries, args.timeout, variables)
    listing = None if args.list is None else Listing(args.list, args.timeout, broker.namespace, variables)
    if args.acknowledge and not program:
        options.reports.pretending = True
        structlog.get_logger().warning("pretending: with no --exec or --kubernetes, it answers but runs nothing")
    # Chains end or move away while an agent is down, and it must know afterwards what to stop.
    if program and not args.state:
        state_file = await open_default(broker, options.scope)
    else:
        state_file = StateFile(args.state, options.scope)
    kind = ProgramAgent if args.acknowledge or args.concurrency else InOrderAgent
    agent = kind(Site(options, program, stack.enter_context(closing(state_file)), listing), follower)
    await agent.begin()
    return agent


async def _run_and_answer(
    agent: ConcurrentAgent[Any], options: WorkOptions, broker: _Broker, follower: Follower
) -> None:
    def stopped_to(region: str) -> int:
        return agent.stopped_to(region, follower.complete_to(region))

    async def answer() -> None:
        datacenters = options.scope.datacenters
        async with to_bridge(broker, datacenters) if isinstance(broker, MqttSettings) else to_kafka(broker) as send:
            await answers.run(send)

    answers = Answers(options.reports, options.scope, follower.last_read, stopped_to)
    await until_first_ends(agent.run(follower.changes()), answer())
