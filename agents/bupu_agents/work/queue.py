"""Names that wait for a worker. Each waits once, and no two workers have the same one."""

import asyncio
from collections.abc import Hashable
from typing import Generic, TypeVar

_Name = TypeVar("_Name", bound=Hashable)


class WorkQueue(Generic[_Name]):
    def __init__(self) -> None:
        self._queue: asyncio.Queue[_Name] = asyncio.Queue()
        self._due: set[_Name] = set()
        self._taken: set[_Name] = set()
        self._timers: dict[_Name, asyncio.TimerHandle] = {}

    def add(self, name: _Name) -> None:
        """If a worker has it now, it is handed out again afterwards."""
        if name not in self._due and name not in self._taken:
            self._queue.put_nowait(name)
        self._due.add(name)

    async def take(self) -> _Name:
        name = await self._queue.get()
        self._due.remove(name)
        self._taken.add(name)
        if timer := self._timers.pop(name, None):
            timer.cancel()
        return name

    def give_back(self, name: _Name, seconds: float | None) -> None:
        """It is due again after so long, or with None when it is next added."""
        self._taken.remove(name)
        if name in self._due:
            self._queue.put_nowait(name)
        elif seconds is not None:
            self._timers[name] = asyncio.get_running_loop().call_later(max(0, seconds), self.add, name)
