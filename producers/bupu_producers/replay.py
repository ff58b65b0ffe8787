"""Send a trace to Kafka at its own pace, or a multiple of it."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator

from bupu_producers.traces.step import Step
from bupu_schemas import topics
from bupu_schemas.events import BadEvent, Done, Failed, Heartbeat, Reset
from bupu_transport.event_writer import EventWriter, pack

_HEARTBEAT = 0.5
"""Wall-clock seconds. Ticks at least this often let windows close on time between steps that are far apart."""
_LEFT_OUT = BadEvent, Done, Failed, Heartbeat


async def replay(
    writer: EventWriter, steps: Iterator[Step], speed: float, sent: Callable[[Step], Awaitable[None]], *, reset: bool
) -> None:
    """One pass; `speed` may be infinite. Records are marked as paced, so that a stall here closes no window."""
    loop = asyncio.get_running_loop()
    upcoming = await asyncio.to_thread(_next_packed, steps)
    if reset:
        await writer.write(pack([Reset()])[0], topics.PACED)
    began, first = loop.time(), upcoming[0].time if upcoming else 0
    last = first
    while upcoming is not None:
        step, records = upcoming
        if step.time < last:  # a reset has restarted the trace's clock
            began, first = loop.time(), step.time
        last = step.time
        due = began + (step.time - first) / speed
        while due - loop.time() > 2 * _HEARTBEAT:
            await asyncio.sleep(_HEARTBEAT)
            now = min(step.time, first + (loop.time() - began) * speed)
            await writer.write(pack([step.tick_before(now)])[0], topics.PACED)
        await asyncio.sleep(due - loop.time())
        # The last step is the closing tick. If the controller's period is another, its grace must finish the job.
        for record in records:
            await writer.write(record, None if step.closing else topics.PACED)
        await sent(step)
        upcoming = await asyncio.to_thread(_next_packed, steps)


def _next_packed(steps: Iterator[Step]) -> tuple[Step, list[bytes]] | None:
    """A recording's answers were for another run's commands."""
    if (step := next(steps, None)) is None:
        return None
    return step, pack([event for event in step.events if not isinstance(event, _LEFT_OUT)])
