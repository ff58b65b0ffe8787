"""A controller without `--endpoints` takes back the answers that an earlier owner of its region has published.

Its commands will move and stop those copies, and nobody would correct the answers.
"""

from bupu_controller.service.endpoints.publisher import Publisher
from bupu_schemas import topics
from bupu_transport import roles
from bupu_transport.cluster import Cluster

_CURE = "Restart this controller with --endpoints. If you meant to stop publishing, any restart ends this warning"


async def withdraw_answers(own: Cluster, transactional_id: str, region: str) -> str | None:
    """Returns a warning if there were any. It creates no topic, and needs no right."""
    cluster = Cluster(own.settings, roles.ENDPOINTS)
    await cluster.with_deadline(cluster.refresh())
    topic = cluster.topics[topics.ENDPOINTS]
    if not topic.partitions or (topic.rights is not None and not {roles.READ, roles.WRITE} <= topic.rights):
        return None  # then only the missing heartbeats tell a lookup that any answers are old
    async with Publisher.open(cluster, transactional_id, region, lambda _: None) as publisher:
        vehicles = await publisher.read()
        publisher.send(dict.fromkeys(vehicles))
        await publisher.finish()
    if not vehicles:
        return None
    return f"the answers of {len(vehicles)} vehicles were withdrawn, so no vehicle can find its service. {_CURE}"
