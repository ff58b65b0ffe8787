"""The commands that act on the controller's commands."""

from pathlib import Path
from typing import Any

from bupu_cli import flags
from bupu_cli.flags import from_environment, number
from bupu_cli.parser.subcommands import add_command


def add_commands(commands: Any) -> None:
    agent = add_command(commands, "agent", "follow the commands for some datacenters, and print or execute them")
    flags.bootstrap(agent)
    from_environment(agent, "--region", "follow this region alone", metavar="NAME")
    agent.add_argument("--datacenter", action="append", metavar="NAME", help="repeatable (default: all)")
    agent.add_argument("--from-beginning", action="store_true", help="read every command, not the present chains first")
    agent.add_argument(
        "--commands", type=Path, metavar="FILE", help="append the commands to this file, not to standard output"
    )
    agent.add_argument(
        "--exec", dest="program", metavar="PROGRAM", help="run this for each command, with it as JSON on standard input"
    )
    agent.add_argument(
        "--list", metavar="PROGRAM", help="prints the copies that run, so that dead ones restart and orphans stop"
    )
    agent.add_argument(
        "--retries", type=number(0, int), default=3, metavar="N", help="after a failure of the program (default 3)"
    )
    agent.add_argument(
        "--timeout", type=number(0.001), default=60, metavar="SECONDS", help="for one run of the program (default 60)"
    )
    agent.add_argument(
        "--state",
        type=Path,
        metavar="FILE",
        help="where the agent remembers what runs (default with --exec: a file in the user's state folder)",
    )
    agent.add_argument("--mqtt", metavar="HOST:PORT", help="follow the bridge on this MQTT broker, with no Kafka")
    flags.switch(agent, "--acknowledge", "acknowledge commands, for a controller with --acknowledgements")
    agent.add_argument(
        "--concurrency",
        type=number(1, int),
        metavar="N",
        help="work on so many chains at once, and go on when one fails (32 with --acknowledge or --kubernetes)",
    )
    from_environment(
        agent,
        "--overlap-timeout",
        "the longest that an old copy is kept; by default no limit with --acknowledge, and else 30",
        type=number(0),
        metavar="SECONDS",
    )
    agent.add_argument("--kubernetes", action="store_true", help="run each chain as a pod")
    from_environment(
        agent, "--pod-templates", "a YAML file or a folder, with a pod for each service", type=Path, metavar="PATH"
    )
    from_environment(
        agent, "--kubeconfig", "by default KUBECONFIG, the service account or ~/.kube/config", type=Path, metavar="FILE"
    )
    from_environment(agent, "--pod-namespace", "for the pods; by default the kubeconfig's", metavar="NAME")
    from_environment(agent, "--node-label", "names each node's datacenter", "bupu/datacenter", metavar="KEY")
    from_environment(agent, "--unit-millicores", "the size of a CPU unit", "100", type=number(1, int), metavar="N")
    flags.logging(agent)

    bridge = add_command(commands, "bridge", "forward the commands from Kafka to MQTT")
    flags.bootstrap(bridge)
    from_environment(bridge, "--mqtt", "the MQTT broker", "127.0.0.1:1883", metavar="HOST:PORT")
    from_environment(bridge, "--region", "forward this region alone", metavar="NAME")
    # Not from BUPU_ENDPOINTS, which may be meant for a controller that shares the environment.
    bridge.add_argument(
        "--endpoints",
        action="store_true",
        help="also keep each vehicle's answer retained; it shows where the vehicle is",
    )
    flags.logging(bridge)
