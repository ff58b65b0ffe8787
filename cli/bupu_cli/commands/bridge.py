"""`bupu bridge`."""

from argparse import Namespace

from bupu_agents.mqtt.bridge import Bridge
from bupu_agents.mqtt.endpoints import RetainedEndpoints
from bupu_cli.long_running import configure_logging, connect, run_until_signal
from bupu_transport import roles
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.tasks import until_first_ends


def run(args: Namespace) -> None:
    configure_logging(args.log_level, args.log_format)
    run_until_signal(_bridge(args, MqttSettings.from_environment(args.mqtt, args.namespace)))


async def _bridge(args: Namespace, mqtt: MqttSettings) -> None:
    cluster = await connect(args, roles.BRIDGE)
    pushing = [RetainedEndpoints(cluster.settings, mqtt, args.region).run()] if args.endpoints else []
    await until_first_ends(Bridge(cluster, mqtt, args.region).run(), *pushing)
