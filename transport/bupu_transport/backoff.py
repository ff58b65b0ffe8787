"""Wait longer after each failure in a row."""

import asyncio
import random

from bupu_schemas.delays import doubling_delay

_FIRST, _LONGEST = 0.1, 3.0


class Backoff:
    def __init__(self) -> None:
        self._failures = 0

    def reset(self) -> None:
        self._failures = 0

    async def wait(self) -> None:
        self._failures += 1
        await asyncio.sleep(doubling_delay(self._failures, _FIRST, _LONGEST) * random.uniform(0.5, 1))
