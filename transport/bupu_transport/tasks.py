"""Run several endless jobs as one."""

import asyncio
from collections.abc import Coroutine
from typing import Any


async def until_first_ends(*jobs: Coroutine[Any, Any, None]) -> None:
    """Return or raise as the first job to end does, once the others have been cancelled and have cleaned up."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
