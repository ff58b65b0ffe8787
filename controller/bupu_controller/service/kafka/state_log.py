"""A region's records in the state topic, version 2.

The state log is a list of chunks, keyed `<region>/<number>`: a snapshot, then a change for each window. A new snapshot
starts again at number 0, so compaction keeps the topic bounded. `<region>/head` says how many chunks count, and
where the input stands. All are written in the transaction of the window that they describe.
"""

from collections.abc import Iterator

import cramjam
import msgspec
from msgspec import Struct, field

from bupu_controller.engine.snapshot.format import StateChange
from bupu_controller.engine.snapshot.restore import StoredState
from bupu_controller.engine.snapshot.write import SnapshotWriter
from bupu_controller.native.arrays import Ints
from bupu_schemas.errors import InputError

VERSION = 2
_CHUNK_BYTES = 500_000
_MOST_CHUNKS = 1000
_LEAST_BYTES = 1_000_000
"""A new snapshot is due when the changes outweigh the last one threefold, and at least this much."""
_MORE, _LAST = b"\x01", b"\x00"
"""A chunk's first byte says whether its change goes on in the next chunk."""

KeyValue = tuple[bytes, bytes | None]


class Cursor(Struct, frozen=True):
    """The first event that the stored state does not include."""

    partition: int
    offset: int
    index: int = 0
    anchor: tuple[float, int] | None = None
    """Version 1 only: the open window's start, and the Kafka timestamp of the record that brought the clock there."""


class TopicPlace(Struct, frozen=True):
    """Where the region stands in one topic. It keeps its partition when the topic gets more."""

    topic_id: str | None
    partition: int
    first_offset: int = 0
    """Of the placements: if this moves, records have been deleted."""


class Head(Struct):
    version: int
    chunks: int
    cursor: Cursor
    last_dead_letter: tuple[int, ...] = field(default=(), name="reported")
    """Offset and index of the event that led to the last dead letter, and then of the refused event itself. It may lie
    past the cursor, and must not be sent again. Version 1 has only the first two.
    """
    log: int = 0
    """The Unix time, in ms, at which the region began with no state. Version 1 has no field from here on."""
    places: dict[str, TopicPlace] = {}
    """By topic."""
    earlier_input: dict[int, int] = {}
    """How far the region had read in each events partition that it has left."""


class DamagedError(InputError):
    """A part of the stored state is missing or cannot be read."""


class _Versioned(Struct):
    version: int


class StateLog:
    def __init__(self, region: str, most_bytes: int = _CHUNK_BYTES) -> None:
        """`most_bytes` limits the size of a record."""
        self._chunk_bytes = min(_CHUNK_BYTES, most_bytes)
        self._prefix = f"{region}/".encode()
        self._found: dict[bytes, bytes | None] = {}
        self._records: list[KeyValue] = []
        self._chunks = self._snapshot_bytes = self._change_bytes = 0
        self.snapshot_due = True

    def read(self, key: bytes | None, value: bytes | None) -> None:
        """Take the topic's records in order, whoever's they are."""
        if key and key.startswith(self._prefix) and b"/" not in key[len(self._prefix) :]:
            self._found[key[len(self._prefix) :]] = value

    def head(self) -> Head | None:
        """None if the region has stored nothing. Raises DamagedError."""
        if (raw := self._found.get(b"head")) is None:
            return None
        try:
            if (version := msgspec.json.decode(raw, type=_Versioned).version) not in (1, VERSION):
                raise InputError(f"the stored state has version {version}; run the newer release that wrote it")
            return msgspec.json.decode(raw, type=Head)
        except msgspec.DecodeError as error:
            raise DamagedError(str(error)) from None

    def load(self, head: Head) -> StoredState | None:
        """The state, unless the head is all that is stored. Raises DamagedError."""
        found, self._found, self._chunks = self._found, {}, head.chunks
        try:
            stored = StoredState(self._changes(found)) if head.chunks else None
        except (msgspec.DecodeError, cramjam.DecompressionError) as error:
            raise DamagedError(str(error)) from None
        self.snapshot_due = stored is None
        return stored

    def record(self, snapshot_writer: SnapshotWriter, slots: Ints) -> None:
        """Note a window's change, or a snapshot if one is due."""
        outgrown = self._change_bytes > max(_LEAST_BYTES, 3 * self._snapshot_bytes)
        snapshot = (
            self.snapshot_due or outgrown or self._chunks > _MOST_CHUNKS + self._snapshot_bytes // self._chunk_bytes
        )
        change = snapshot_writer.snapshot() if snapshot else snapshot_writer.change(slots)
        data = bytes(cramjam.zstd.compress(msgspec.msgpack.encode(change), level=1))
        before = self._chunks
        if snapshot:
            self._chunks, self._snapshot_bytes, self._change_bytes, self.snapshot_due = 0, len(data), 0, False
        else:
            self._change_bytes += len(data)
        for start in range(0, len(data), self._chunk_bytes):
            end = start + self._chunk_bytes
            self._records.append((self._key(self._chunks), (_MORE if end < len(data) else _LAST) + data[start:end]))
            self._chunks += 1
        self._records += [(self._key(stale), None) for stale in range(self._chunks, before)]

    def flush(self, head: Head) -> list[KeyValue]:
        """The records for one transaction."""
        records, self._records, head.chunks = self._records, [], self._chunks
        return [*records, (self._prefix + b"head", msgspec.json.encode(head))]

    def _key(self, number: int) -> bytes:
        return b"%s%d" % (self._prefix, number)

    def _changes(self, found: dict[bytes, bytes | None]) -> Iterator[StateChange]:
        data = b""
        for number in range(self._chunks):
            if not (chunk := found.pop(b"%d" % number, None)):
                raise DamagedError(f"chunk {number} of {self._chunks} is missing")
            data += chunk[1:]
            if chunk[:1] == _LAST:
                if self._snapshot_bytes:
                    self._change_bytes += len(data)
                else:
                    self._snapshot_bytes = len(data)
                yield msgspec.msgpack.decode(cramjam.zstd.decompress(data), type=StateChange)
                data = b""
