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
        needed = {key: value for key, value in settings.items() if key == "cleanup.policy"}
        if code in _SETTINGS_REFUSED and needed != settings:
            instead = "is compacted at the cluster's own pace" if needed else "has the cluster's own retention"
            warnings.append(f"topic {name} {instead}, since it refused ours: {cause}")
            code, cause = await create(topic, needed)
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
