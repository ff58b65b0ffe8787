"""Create the topics that are missing."""

from collections.abc import Mapping

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient

from bupu_schemas.errors import BrokerError
from bupu_transport.aiokafka_internals import new_topic
from bupu_transport.checks import missing_right
from bupu_transport.layout import Layout

_DONE = 0, errors.TopicAlreadyExistsError.errno
_SETTINGS_REFUSED = errors.PolicyViolationError.errno, errors.InvalidConfigurationError.errno


async def create_topics(
    admin: AIOKafkaAdminClient, names: Mapping[str, str], layout: Layout, *, on_embedded: bool
) -> list[str]:
    """`names` has the real name for each name in the default namespace. Returns warnings."""

    async def create(topic: str, settings: dict[str, str]) -> tuple[int, str]:
        partitions, replicas = layout.partitions(topic, on_embedded=on_embedded), 1 if on_embedded else layout.replicas
        answer = await admin.create_topics([new_topic(names[topic], partitions, replicas, settings)])
        _, code, message = answer.topic_errors[0]
        return code, message or errors.for_code(code).__name__

    warnings = []
    for topic, name in names.items():
        settings = layout.settings(topic, on_embedded=on_embedded)
        code, cause = await create(topic, settings)
        if code in _SETTINGS_REFUSED and len(settings) > 1:
            warnings.append(f"topic {name} is compacted at the cluster's own pace, since it refused ours: {cause}")
            code, cause = await create(topic, {"cleanup.policy": settings["cleanup.policy"]})
        if code == errors.TopicAuthorizationFailedError.errno:
            raise BrokerError(
                f"topic {name} does not exist, and {missing_right('Create', 'topic', name)}. "
                "Check --namespace, or have an administrator create it"
            )
        if code == errors.InvalidReplicationFactorError.errno:
            cause += " Start the missing brokers, or give the controller --replication-factor"
        if code not in _DONE:
            raise BrokerError(f"it will not create topic {name}: {cause}")
    return warnings
