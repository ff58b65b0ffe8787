"""`bupu agent`."""

import sys
from argparse import Namespace
from contextlib import ExitStack, closing
from functools import partial

from bupu_agents.mqtt.follower import MqttFollower
from bupu_agents.mqtt.settings import MqttSettings
from bupu_agents.program import Program
from bupu_agents.reference import act, follow_kafka
from bupu_agents.state_file import StateFile
from bupu_agents.stream import CommandStream
from bupu_cli.long_running import configure_logging, run_until_signal
from bupu_schemas.errors import InputError
from bupu_transport.settings import KafkaSettings


def run(args: Namespace) -> None:
    configure_logging(args.log_level, args.log_format)
    if args.mqtt and args.from_beginning:
        raise InputError("MQTT keeps no history, so --from-beginning cannot go with --mqtt")
    if args.state and args.from_beginning:
        raise InputError("--from-beginning starts with no chains, so it cannot go with --state")
    program = None if args.program is None else Program(args.program, args.retries, args.timeout)
    with ExitStack() as stack:
        state_file = stack.enter_context(closing(StateFile(args.state, args.region, args.datacenter)))
        log = stack.enter_context(args.commands.open("ab")) if args.commands else sys.stdout.buffer
        if args.mqtt:
            follower = MqttFollower(args.region, args.datacenter, state_file.chains())
            commands = follower.commands(MqttSettings.from_environment(args.mqtt, args.namespace))
        else:
            kafka = KafkaSettings.from_environment(args.bootstrap, args.namespace)
            chosen = {"region": args.region, "datacenters": args.datacenter, "from_beginning": args.from_beginning}
            commands = follow_kafka(partial(CommandStream, kafka, **chosen), state_file)
        run_until_signal(act(commands, state_file, program, log))
