"""How bupu talks to Kafka. Read in this order:

1. `settings`, `cluster`: connect, and make clients. `layout` has the topics' settings.
2. `reading`, `event_writer`: read records, and write events exactly once.
3. `backoff`, `tasks`: retry, and run jobs side by side.
4. `embedded`, `aiokafka_internals`: what the demo's broker and our Kafka client need beyond the protocol.

`KafkaSettings` is public and stays.
"""

from bupu_transport.settings import KafkaSettings

__all__ = ["KafkaSettings"]
