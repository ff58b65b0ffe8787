"""`bupu lookup`."""

from argparse import Namespace

import structlog
import uvloop

from bupu_agents.lookup.lookup import Lookup
from bupu_agents.lookup.server import OTHER_CONNECTIONS, serving
from bupu_agents.lookup.tokens import Tokens, check_exposure
from bupu_cli.long_running import configure_logging, run_until_signal
from bupu_transport import checks, roles
from bupu_transport.cluster import Cluster
from bupu_transport.http_limits import room_for
from bupu_transport.http_server import url_of
from bupu_transport.settings import KafkaSettings, host_and_port


def run(args: Namespace) -> None:
    configure_logging(args.log_level, args.log_format)
    run_until_signal(_serve(args), uvloop.new_event_loop)  # a sixth more queries a second than asyncio's loop


async def _serve(args: Namespace) -> None:
    host, port = host_and_port(args.http, "--http", least_port=0)
    kafka, tokens = KafkaSettings.from_environment(args.bootstrap, args.namespace), Tokens.from_environment()
    check_exposure(host, tokens)
    await _check_kafka(kafka)
    lookup = Lookup(kafka, tokens, _room_for(args.max_waiting))
    async with serving(lookup, host, port) as port:
        structlog.get_logger().info("serving", url=url_of(host, port), needs_tokens=tokens is not None)
        await lookup.run()


async def _check_kafka(kafka: KafkaSettings) -> None:
    """A topic that does not exist yet is no mistake: the lookup waits for it."""
    cluster = Cluster(kafka, roles.LOOKUP)
    await cluster.patiently(cluster.refresh)
    exists = any(topic.partitions for topic in cluster.topics.values())
    for finding in cluster.findings():
        if not finding.is_error:
            structlog.get_logger().warning(finding.text)
        elif exists or checks.is_about_a_right(finding):
            raise cluster.unusable(finding.text)


def _room_for(waiting: int) -> int:
    """If connections are short, a quarter stay free for the questions that need not wait."""
    if (connections := room_for(waiting + OTHER_CONNECTIONS)) == waiting + OTHER_CONNECTIONS:
        return waiting
    if (room := connections * 3 // 4) < waiting:
        structlog.get_logger().warning(f"only {room} clients can wait; raise `ulimit -n` for more")
    return min(waiting, room)
