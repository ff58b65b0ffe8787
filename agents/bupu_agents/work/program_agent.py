"""Carry out commands through a user's program, for many chains at once. A chain that fails holds up no other."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from time import monotonic

from bupu_agents.follower import Follower
from bupu_agents.wanted import SYNC, ChainName, Change, Role, as_deploy
from bupu_agents.work.agent import ConcurrentAgent
from bupu_agents.work.chain import Chain
from bupu_agents.work.checks import Checks
from bupu_agents.work.program_commands import (
    ProgramCopy,
    State,
    difference_of,
    has_failed_source,
    is_way_back,
    migration_away,
    start_command,
    stop_command,
)
from bupu_agents.work.site import Site
from bupu_schemas.outputs import Command
from bupu_transport.tasks import until_first_ends

_ROOM_SECONDS = 5
"""A start waits so long for the stops on its datacenter. On a crowded one, old copies are stopped after so long."""
_GRACE_SECONDS = 2
"""A start whose chain is released, or has left our datacenters, gets so long to finish."""
_POLL_SECONDS = 0.1
_Chain = Chain[ProgramCopy]


class ProgramAgent(ConcurrentAgent[ProgramCopy]):
    def __init__(self, site: Site, follower: Follower) -> None:
        super().__init__(options := site.options, ProgramCopy)
        self._site, self._checks = site, Checks(self, site, follower)
        self._takeovers: dict[ChainName, list[Command]] = {}
        """By successor: those from a chain that does not run on our datacenters."""
        self._starting: Counter[str] = Counter()
        has_one = len(options.scope.datacenters or ()) == 1
        self._most_starting = options.concurrency if has_one else -(-3 * options.concurrency // 4)
        """On one datacenter, so that starts which hang there leave workers for the others."""
        for placement, was_ready, has_cpu, endpoint, lingers in site.state_file.copies():
            copy = self.found(placement)
            copy.state, copy.cpu = State.READY if was_ready else State.UNSURE, placement.cpu if has_cpu else None
            copy.resources, copy.endpoint, copy.lingers = placement.resources, endpoint, lingers

    async def begin(self) -> None:
        """The first list comes before any command or heartbeat, so that it shows what the agent has found."""
        await self._checks.check()

    async def run(self, changes: AsyncIterator[Change]) -> None:
        await until_first_ends(super().run(changes), self._checks.keep_checking())

    def stopped_to(self, region: str, read: int) -> int:
        """An orphan may be what any earlier command was to stop."""
        return 0 if self._checks.may_find_orphans(region) else super().stopped_to(region, read)

    def _is_gone(self, copy: ProgramCopy) -> bool:
        """A copy that is wanted again before it has been stopped is started over, in the same room."""
        return copy.state is State.ABSENT or copy.role is Role.MAIN

    def _noted(self, chain: _Chain, command: Command) -> None:
        self._checks.note(chain, command)
        for copy in chain.copies.values():
            if copy.command is command:
                self._note_role(copy, command)
            elif copy.migration and (command.type == "release" or command.datacenter != copy.migration.datacenter):
                copy.migration = None
        has_left = command.type == "release" or (self._options.is_supervised and not chain.having(Role.MAIN))
        for copy in chain.copies.values():
            if copy.attempt and self._must_not_finish(chain, copy, copy.attempt[0]):
                copy.attempt[1].set()
            elif copy.attempt and has_left:
                asyncio.get_running_loop().call_later(_GRACE_SECONDS, _kill_if_unwanted, copy, copy.attempt[1])
        if command.successor and self._options.scope.has_datacenter(command.successor_datacenter):
            released = chain.copies.get(command.datacenter)
            if released is None or released.state is State.ABSENT:
                self._takeovers.setdefault(name := chain.name._replace(chain=command.successor), []).append(command)
                self._queue.add(name)
        has_start = self._unapplied(chain) is not None
        for copy in chain.having(Role.STOPPING):
            if copy.awaited_until is None and (copy.is_in_the_way or not has_start):
                copy.awaited_until = monotonic() + _ROOM_SECONDS

    def _note_role(self, copy: ProgramCopy, command: Command) -> None:
        lingers = copy.role is not Role.MAIN and (copy.lingers or (copy.role is Role.OLD and command.linger))
        if lingers != copy.lingers:
            copy.lingers = lingers
            self._site.save(copy)
        if copy.role is Role.STOPPING:
            is_unsure = has_failed_source(command) and command.source == copy.datacenter
            migration = migration_away(copy)
            is_ours = migration and self._options.scope.has_datacenter(migration.datacenter)
            copy.migration = None if is_ours else migration
            copy.is_in_the_way |= self._options.is_supervised and command.stop_on == copy.datacenter
        else:
            is_unsure = copy.is_in_the_way  # its stop may have begun
            copy.migration, copy.is_in_the_way, copy.awaited_until = None, False, None
        if is_unsure and copy.state is State.READY:
            copy.state = State.UNSURE
        if copy.role is Role.MAIN and command.reason == SYNC and copy.state is State.ABSENT:
            copy.state = State.UNSURE if command.old_copy else State.READY  # from before a restart, for all we know

    def _must_not_finish(self, chain: _Chain, copy: ProgramCopy, start: Command) -> bool:
        """An abandoned start may hang, or go on to stop the old copy that the chain relies on."""
        if copy.role is not Role.STOPPING:
            return False
        source = chain.copies.get(start.source or "")
        is_needed = source and (source.role is Role.OLD or (source.role is Role.MAIN and source.is_started))
        return bool(is_needed) or has_failed_source(copy.command) or is_way_back(copy)

    def _hurry(self, copy: ProgramCopy) -> bool:
        was_hurried, copy.is_in_the_way = copy.is_in_the_way, True
        if not was_hurried:
            copy.awaited_until = monotonic() + _ROOM_SECONDS
            self.wake(copy)
        for other in self._chains[ChainName.of(copy.placement)].copies.values():
            if other.attempt and other.attempt[0].crowded and not copy.failures:
                other.attempt[1].set()  # it may be waiting for the very chain that waits for it
        return not was_hurried

    def _unapplied(self, chain: _Chain) -> ProgramCopy | None:
        waiting = (copy for copy in chain.having(Role.MAIN) if copy.applied is not copy.command)
        return min(waiting, key=lambda copy: copy.retry_at, default=None)

    async def _step(self, chain: _Chain) -> float | None:
        """What is in the way stops first. Then the main copy starts, and then the others stop."""
        difference, main, now = difference_of(chain), self._unapplied(chain), monotonic()
        start = main and start_command(chain, main, difference, self._options)
        if main and not start:
            self._options.carried_out(main.command)
            self._succeeded(main, main.command)
            return 0
        # A migration stops its own source. If it fails, the source stays unless a controller has ordered its stop.
        spared = start.source if main and start and not (main.failures and self._options.is_supervised) else None
        stops = [copy for copy in difference.stop if copy.datacenter != spared]
        stop = max((copy for copy in stops if copy.retry_at <= now), key=lambda copy: copy.is_in_the_way, default=None)
        if main and start and main.retry_at <= now and not (stop and stop.is_in_the_way):
            if self._must_wait(start):
                return _POLL_SECONDS
            await self._start(chain, main, start)
        elif stop:
            await self._stop(chain, stop)
        elif not main and chain.name in self._takeovers:
            for takeover in self._takeovers.pop(chain.name):
                await self._site.run(chain, takeover, 1)
        else:
            return min((copy.retry_at - now for copy in (*stops, main) if copy), default=None)
        return 0

    def _must_wait(self, start: Command) -> bool:
        now, leaving = monotonic(), self._leaving[start.datacenter].values()
        is_stopping = any(now < (copy.awaited_until or 0) for copy in leaving)
        is_full = self._starting[start.datacenter] >= self._most_starting
        return is_stopping or is_full or self._checks.is_releasing_orphan(start)

    async def _stop(self, chain: _Chain, copy: ProgramCopy) -> None:
        failure = await self._site.run(chain, stop_command(copy), copy.failures + 1)
        if failure and copy.role is Role.STOPPING and copy.put_off(self._site.retries):
            copy.awaited_until = 0
            if self._options.is_supervised:  # by the next try, the controller may have given that migration up
                copy.migration = None
            self._stop_failed(copy, failure)

    async def _start(self, chain: _Chain, copy: ProgramCopy, command: Command) -> None:
        """Or resize."""
        wanted, start, is_start = copy.command, copy.start, command.type != "resize"
        if is_start and (cause := self._why_no_room(command)):
            copy.failures = max(copy.failures, self._site.retries)
            copy.put_off(self._site.retries)
            self._failed(copy, command, cause)
            return
        timer = asyncio.get_running_loop().call_later(_ROOM_SECONDS, self._make_room, command)
        copy.attempt = command, (kill := asyncio.Event())
        self._starting[command.datacenter] += 1
        failure = await self._site.run(chain, command, copy.failures + 1, kill)
        self._starting[command.datacenter] -= 1
        copy.attempt = None
        timer.cancel()
        if failure is None:
            copy.is_started |= copy.start is start
            self._succeeded(copy, wanted)
            if source := chain.copies.get(command.source or ""):
                source.stop_early()
        elif copy.command is wanted and not kill.is_set():
            is_last_try = copy.put_off(self._site.retries)
            if not self._make_room(command) and is_last_try:
                self._failed(copy, command, failure)

    def _make_room(self, start: Command) -> bool:
        is_crowded = start.crowded and start.type != "resize"
        return is_crowded and self._free_room(start.datacenter, 0 if start.can_wait else sum(start.cpu))

    def _succeeded(self, copy: ProgramCopy, wanted: Command) -> None:
        copy.applied = wanted
        if copy.role is Role.MAIN:
            copy.kept_by = None
        self._reports.done(wanted, copy.datacenter, copy.endpoint)

    def _failed(self, copy: ProgramCopy, command: Command, cause: str) -> None:
        died = command.type != "resize"
        if died and self._options.is_supervised:
            copy.start = as_deploy(copy.start)  # the controller moves on, so no later try may stop the old copy
            if copy.state is State.READY:
                copy.state = State.UNSURE
        self._reports.failed(command, copy.datacenter, cause, died=died)


def _kill_if_unwanted(copy: ProgramCopy, kill: asyncio.Event) -> None:
    if copy.role is Role.STOPPING:
        kill.set()
