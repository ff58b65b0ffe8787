"""The messages that have arrived for an agent. They outlast their connection, and are handed over in bursts."""

import asyncio

_LULL_SECONDS, _MOST_LULLS = 0.005, 40


class Inbox:
    def __init__(self) -> None:
        self._messages: list[tuple[str, bytes]] = []
        self._news = asyncio.Event()

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, topic: str, payload: bytes) -> None:
        self._messages.append((topic, payload))
        self._news.set()

    def wake(self) -> None:
        self._news.set()

    def take(self) -> list[tuple[str, bytes]]:
        messages, self._messages = self._messages, []
        self._news.clear()
        return messages

    async def wait(self) -> bool:
        """Until a burst has ended, so that a stop is read with the start that undoes it. False if it had begun."""
        was_idle = not self._news.is_set()
        await self._news.wait()
        for _ in range(_MOST_LULLS):
            count = len(self)
            await asyncio.sleep(_LULL_SECONDS)
            if len(self) == count:
                break
        return was_idle
