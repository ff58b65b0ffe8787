"""Run jobs side by side, and give up on those that do not end."""

import asyncio
from collections.abc import Awaitable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

_CLOSING_SECONDS = 1
_Result = TypeVar("_Result")


async def until_first_ends(*jobs: Coroutine[Any, Any, _Result]) -> _Result:
    """Return or raise as the first job to end does, once the others have been cancelled and have cleaned up."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        results = [task.result() for task in ended]  # of all, so that no error is lost
        return results[0]
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def finishes_soon(closing: Awaitable[object]) -> bool:
    """Whether it finished. aiokafka may swallow a cancellation while it closes, so this does not wait for one."""

    async def quietly() -> None:
        with suppress(Exception):
            await closing

    task = asyncio.create_task(quietly())
    await asyncio.wait([task], timeout=_CLOSING_SECONDS)
    return not task.cancel()
