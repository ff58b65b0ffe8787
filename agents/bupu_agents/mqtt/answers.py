"""An agent's answers over MQTT. The bridge sends a receipt once they are in Kafka, so no outage between loses any."""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from itertools import count

import aiomqtt
import msgspec
import structlog

from bupu_agents.answers import Send, to_kafka
from bupu_schemas import mqtt
from bupu_schemas.errors import BrokerError
from bupu_schemas.events import AgentEvent
from bupu_transport.backoff import Backoff
from bupu_transport.mqtt.client import Client, connect, describe_failure, user_of
from bupu_transport.mqtt.settings import MqttSettings
from bupu_transport.settings import KafkaSettings

_EVENTS_A_MESSAGE = 200
_RECEIPT_SECONDS, _TRIES_BEFORE_WARNING = 2, 3
_QUOTA_EXCEEDED = 0x97
_decode = msgspec.json.Decoder(mqtt.Answers).decode
_log = structlog.get_logger()


@asynccontextmanager
async def to_bridge(settings: MqttSettings, datacenters: Collection[str] | None) -> AsyncIterator[Send]:
    """A send waits as long as the broker or the bridge is away. It raises BrokerError for what the broker denies."""
    async with AsyncExitStack() as connection:
        yield _Sender(settings, min(datacenters) if datacenters else "all", connection).send


class _Sender:
    def __init__(self, settings: MqttSettings, datacenter: str, connection: AsyncExitStack) -> None:
        self._settings, self._datacenter, self._connection = settings, datacenter, connection
        self._client: Client | None = None
        self._subscribed: set[str] = set()

    async def send(self, region: str, events: list[AgentEvent]) -> None:
        topic = mqtt.answers_topic(region, self._datacenter, self._settings.namespace)
        for first in range(0, len(events), _EVENTS_A_MESSAGE):
            await self._deliver(topic, mqtt.Answers(region, secrets.token_hex(8), events[first:][:_EVENTS_A_MESSAGE]))

    async def _deliver(self, topic: str, answers: mqtt.Answers) -> None:
        backoff = Backoff()
        for tries in count(1):
            try:
                if await self._is_received(topic, answers):
                    return
            except aiomqtt.MqttError as error:
                _log.warning("cannot send answers; trying again", cause=describe_failure(error, self._settings))
                self._client, self._subscribed = None, set()
                with suppress(aiomqtt.MqttError):
                    await self._connection.aclose()
                await backoff.wait()
            if tries == _TRIES_BEFORE_WARNING:
                _log.warning(
                    f"no bridge confirms the answers on {topic}; check that one runs, and that the ACL lets "
                    f"{user_of(self._settings)} write there and read {mqtt.receipts_topic(topic)}"
                )

    async def _is_received(self, topic: str, answers: mqtt.Answers) -> bool:
        if (client := self._client) is None:
            client = self._client = await self._connection.enter_async_context(connect(self._settings))
        if topic not in self._subscribed:
            await client.listen_to([mqtt.receipts_topic(topic)])
            self._subscribed.add(topic)
        (code,) = await client.send([(topic, msgspec.json.encode(answers), False)])
        if code.value == _QUOTA_EXCEEDED:
            raise aiomqtt.MqttError(f"it refused the answers on {topic} ({code})")
        if code.is_failure:
            cause = f"it refused the answers on {topic} ({code}); let {user_of(self._settings)} write there in the ACL"
            raise self._settings.unusable(cause)
        with suppress(TimeoutError):
            async with asyncio.timeout(_RECEIPT_SECONDS):
                async for message in client.messages:
                    if message.payload == answers.id.encode():
                        return True
        return False


async def pass_answers_on(client: Client, settings: MqttSettings, kafka: KafkaSettings, region: str | None) -> None:
    """The bridge's side, until the connection is lost. Kafka is asked for the right to write only when answers come.

    What is denied is logged and stops no command, since a bridge whose agents do not answer needs none of these rights.
    """
    said: set[str] = set()

    def say_once(text: str, cause: str) -> None:
        if cause not in said:
            _log.error(text, cause=cause)
        said.add(cause)

    try:
        await client.listen_to([mqtt.answers_topic(region, None, kafka.namespace)])
    except BrokerError as error:
        say_once("agents' answers are not passed on", str(error))
    send: Send | None = None
    just_written: list[tuple[str, str]] = []
    async with AsyncExitStack() as stack:
        while True:
            # An agent repeats its message while Kafka is slow. Those repeats would be old heartbeats.
            if not (messages := client.waiting()):
                messages, just_written = [await anext(client.messages), *client.waiting()], []
            events, receipts = _sorted_by_region(messages, kafka.namespace, set(just_written))
            try:
                for name, own in events.items():
                    if send is None:
                        send = await stack.enter_async_context(to_kafka(kafka))
                    await send(name, own)
            except BrokerError as error:
                say_once("agents' answers are not passed on", str(error))
                continue
            just_written = receipts
            codes = await client.send([(topic, receipt.encode(), False) for topic, receipt in receipts])
            for (topic, _), code in zip(receipts, codes, strict=True):
                if code.is_failure:
                    say_once(
                        "an agent gets no receipts, so it sends no new answers",
                        f"the broker refused one on {topic} ({code}); let {user_of(settings)} write there in the ACL",
                    )


def _sorted_by_region(
    messages: list[aiomqtt.Message], namespace: str, written: set[tuple[str, str]]
) -> tuple[dict[str, list[AgentEvent]], list[tuple[str, str]]]:
    """Only agents' events pass, and only for the region of their topic, so that the broker's ACL holds."""
    events, receipts = defaultdict[str, list[AgentEvent]](list), dict[tuple[str, str], None]()
    for message in messages:
        try:
            answers = _decode(message.payload)
            if not message.topic.matches(mqtt.answers_topic(answers.region, None, namespace)):
                raise ValueError(f"it names the region {answers.region!r}")
        except (ValueError, RecursionError) as error:
            _log.error("a message is not passed on", topic=message.topic.value, cause=str(error))
            continue
        if (receipt := (mqtt.receipts_topic(message.topic.value), answers.id)) not in receipts and not message.retain:
            if receipt not in written:
                events[answers.region] += answers.events
            receipts[receipt] = None
    return events, list(receipts)
