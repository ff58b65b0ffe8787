"""Pass a program's output on to our standard error, and find the endpoint that it names."""

import asyncio
import fcntl
import os
import re
import subprocess
import sys
import termios
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress

import msgspec
import structlog

from bupu_agents.environment import without_secrets

_CHUNK, _LONGEST_LINE = 65536, 4096
_ENDPOINT_LINE = re.compile(rb'^[ \t]*\{[ \t]*"endpoint"[ \t]*:.*', re.MULTILINE)
_WRITER = ThreadPoolExecutor(1)
"""A slow reader of our standard error holds up the programs that print, and not the agent."""
_relays: list[subprocess.Popen[bytes]] = []


class Output:
    """Of one run. Only its end is kept, so it may be of any size."""

    def __init__(self) -> None:
        self._tail = self._endpoint_line = b""

    def endpoint(self) -> object:
        """As the program wrote it, or None. Raises ValueError for a line that is meant to name one, and is no JSON.

        A copy in the background may print after the program's last line. So an earlier line counts too, if it begins
        with `{"endpoint":`.
        """
        last = self._tail.rstrip().rpartition(b"\n")[2]
        if not (line := self._endpoint_line or (last if b"endpoint" in last and last.endswith(b"}") else None)):
            return None
        try:
            return msgspec.json.decode(line, type=dict[str, object]).get("endpoint")
        except (ValueError, RecursionError) as error:
            raise ValueError(f"the line {line[-80:].decode(errors='replace')!r} cannot be read: {error}") from None

    @asynccontextmanager
    async def pipe(self) -> AsyncIterator[int]:
        """The program's end of it. Leave once the program has exited."""
        ours, theirs = os.pipe()
        os.set_blocking(ours, False)
        following = asyncio.create_task(self._follow(ours))
        try:
            yield theirs
        finally:
            following.cancel()
            asyncio.get_running_loop().remove_reader(ours)
            os.close(theirs)
            try:
                waiting = int.from_bytes(fcntl.ioctl(ours, termios.FIONREAD, bytes(4)), sys.byteorder)
                self._pass_on(os.read(ours, waiting))
                _relay_if_held(ours)
            finally:
                os.close(ours)

    async def _follow(self, pipe: int) -> None:
        loop, is_readable = asyncio.get_running_loop(), asyncio.Event()
        while True:
            is_readable.clear()
            loop.add_reader(pipe, is_readable.set)
            await is_readable.wait()
            loop.remove_reader(pipe)
            await asyncio.shield(self._pass_on(os.read(pipe, _CHUNK)))

    def _pass_on(self, data: bytes) -> asyncio.Future[None]:
        text = self._tail + data
        if b'"endpoint"' in text and (lines := _ENDPOINT_LINE.findall(text)):
            self._endpoint_line = lines[-1]
        self._tail = text[-_LONGEST_LINE:]
        return asyncio.get_running_loop().run_in_executor(_WRITER, _write, data)


def _write(data: bytes) -> None:
    with suppress(OSError, ValueError):  # nobody reads our standard error any more
        while data:
            data = data[os.write(sys.stderr.fileno(), data) :]


def _relay_if_held(pipe: int) -> None:
    """What the program has left in the background may print for longer than the agent lives, and would die of SIGPIPE.

    So a process of its own reads on, and ends with the last writer.
    """
    _relays[:] = [relay for relay in _relays if relay.poll() is None]
    with suppress(BlockingIOError):
        if not (data := os.read(pipe, _CHUNK)):
            return
        _WRITER.submit(_write, data)
    os.set_blocking(pipe, True)
    try:
        relay = subprocess.Popen(["cat"], stdin=pipe, stdout=sys.stderr, env=without_secrets(), start_new_session=True)
        _relays.append(relay)
    except OSError as error:
        structlog.get_logger().error("nothing reads the output of a copy in the background", cause=str(error))
