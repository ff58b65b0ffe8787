"""A region's records in the state topic, version 4.

The state log is a list of chunks, keyed `<region>/<number>`: the scenario, then a change for each window. The last few
changes hold the whole state, and older ones are deleted, so compaction keeps the topic bounded. `<region>/head` says
which chunks count, and where the input stands. All are written in the transaction of the window that they describe.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain

import cramjam
import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from bupu_controller.engine.fleet import Changed
from bupu_controller.engine.snapshot.format import Part, StateChange, StoredRows, StoredScenario
from bupu_controller.engine.snapshot.merge import StoredState
from bupu_controller.engine.snapshot.write import SHARES, SnapshotWriter
from bupu_schemas.errors import InputError

VERSION = 4
_CHUNK_BYTES = 500_000
_MORE = 1
_KINDS: dict[int, type[Part]] = {0: StateChange, 2: StoredRows, 3: StoredScenario}
"""A chunk's first byte says that its part goes on in the next chunk, or else which kind of part ends here."""
_MARKS = {kind: mark for mark, kind in _KINDS.items()}
_LEVEL = -1
"""Of zstd."""
_PACKER = ThreadPoolExecutor(1, "pack")
"""Makes and numbers the chunks, in order, while the region goes on. After `load`, only it touches them."""
_encode_into = msgspec.msgpack.Encoder().encode_into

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
    deleted: tuple[int, int] = (0, 0)
    """Of the chunks below `chunks`, where those that no longer count begin and end."""
    share: int = 0
    """Of the state, that the next change is to hold."""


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
        self._records: dict[bytes, bytes | None] = {}
        self._chunks = self._share = 0
        self._deleted = 0, 0
        self._change_ends: deque[int] = deque()
        self._packing: list[Future[None]] = []
        self._buffers: defaultdict[type[Part], bytearray] = defaultdict(bytearray)
        """Fresh memory for each large window would cost more than its encoding."""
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
            if (version := msgspec.json.decode(raw, type=_Versioned).version) not in range(1, VERSION + 1):
                raise InputError(f"the stored state has version {version}; run the newer release that wrote it")
            return msgspec.json.decode(raw, type=Head)
        except msgspec.DecodeError as error:
            raise DamagedError(str(error)) from None

    def load(self, head: Head) -> StoredState | None:
        """The state, unless the head is all that is stored. Raises DamagedError."""
        found, self._found, self._chunks = self._found, {}, head.chunks
        self._deleted, self._share = head.deleted, head.share
        try:
            stored = StoredState(self._parts(found)) if head.chunks else None
        except (msgspec.DecodeError, cramjam.DecompressionError) as error:
            raise DamagedError(str(error)) from None
        self.snapshot_due = stored is None
        return stored

    def record(self, snapshot_writer: SnapshotWriter, changed: Changed) -> None:
        """Note a window's change, or a snapshot if one is due."""
        is_snapshot, self.snapshot_due = self.snapshot_due, False
        parts = snapshot_writer.snapshot() if is_snapshot else snapshot_writer.change(changed, self._share)
        self._packing.append(_PACKER.submit(self._pack, list(parts), is_snapshot=is_snapshot))
        self._share = (self._share + (not is_snapshot)) % SHARES

    def flush(self, head: Head) -> Future[list[KeyValue]]:
        """The records for one transaction."""
        head = replace(head, share=self._share, places=dict(head.places), earlier_input=dict(head.earlier_input))
        packing, self._packing = self._packing, []
        return _PACKER.submit(self._take_records, head, packing)

    def _take_records(self, head: Head, packing: list[Future[None]]) -> list[KeyValue]:
        for packed in packing:
            packed.result()
        records, self._records = self._records, {}
        head.chunks, head.deleted = self._chunks, self._deleted
        return [*records.items(), (self._prefix + b"head", msgspec.json.encode(head))]

    def _pack(self, parts: list[Part], *, is_snapshot: bool) -> None:
        if is_snapshot:
            self._delete(self._kept())
            self._chunks, self._change_ends = 0, deque()
        self._append(parts)
        self._change_ends.append(self._chunks)
        while len(self._change_ends) > SHARES:
            end = self._change_ends.popleft()
            self._delete(range(self._deleted[1], end))
            self._deleted = self._deleted[0], end

    def _append(self, parts: list[Part]) -> None:
        for part in parts:
            _encode_into(part, buffer := self._buffers[kind := type(part)])
            data = memoryview(cramjam.zstd.compress(buffer, level=_LEVEL))
            for start in range(0, len(data), self._chunk_bytes):
                end = start + self._chunk_bytes
                mark = _MORE if end < len(data) else _MARKS[kind]
                self._records[self._key(self._chunks)] = bytes([mark]) + data[start:end]
                self._chunks += 1
            if kind is StoredScenario:
                self._deleted = self._chunks, self._chunks

    def _delete(self, chunks: Iterable[int]) -> None:
        self._records |= dict.fromkeys(map(self._key, chunks))

    def _kept(self) -> Iterable[int]:
        return chain(range(self._deleted[0]), range(self._deleted[1], self._chunks))

    def _key(self, number: int) -> bytes:
        return b"%s%d" % (self._prefix, number)

    def _parts(self, found: dict[bytes, bytes | None]) -> Iterator[Part]:
        data = bytearray()
        for number in self._kept():
            if not (chunk := found.pop(b"%d" % number, None)) or chunk[0] not in (_MORE, *_KINDS):
                raise DamagedError(f"chunk {number} of {self._chunks} is missing")
            data += memoryview(chunk)[1:]
            if chunk[0] != _MORE:
                if _KINDS[chunk[0]] is StateChange:
                    self._change_ends.append(number + 1)
                yield msgspec.msgpack.decode(cramjam.zstd.decompress(data), type=_KINDS[chunk[0]])
                data = bytearray()
