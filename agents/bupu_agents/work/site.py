"""Run a user's program on one command, and note what then runs: in the copies' records, and in the state file."""

import asyncio
from contextlib import nullcontext
from time import monotonic

from bupu_agents.listing import Listed, Listing
from bupu_agents.output import Output
from bupu_agents.program import Program
from bupu_agents.state_file import Remembered, StateFile
from bupu_agents.wanted import Role, roles_in
from bupu_agents.work.agent import WorkOptions
from bupu_agents.work.chain import Chain
from bupu_agents.work.program_commands import ProgramCopy, State
from bupu_schemas.outputs import Command


class Site:
    def __init__(
        self, options: WorkOptions, program: Program | None, state_file: StateFile, listing: Listing | None = None
    ) -> None:
        """With no program, every command succeeds."""
        self.options, self.program, self.state_file, self.listing = options, program, state_file, listing
        self.retries = program.retries if program else 0

    async def run(
        self, chain: Chain[ProgramCopy], command: Command, attempt: int, kill: asyncio.Event | None = None
    ) -> str | None:
        """Why it failed, or None. A program keeps no old copy: it stops the source of any migration that it gets."""
        named = {role: chain.copies.get(name) for role, name in roles_in(command, keeps_old_copies=False)}
        started, stopped = named.get(Role.MAIN), named.get(Role.STOPPING)
        if started:
            self._begin_start(started)
        elif stopped:
            stopped.is_in_the_way = True
            self.save(stopped)
        for copy in filter(None, (started, stopped)):
            copy.is_busy = True
        output = Output() if started and self.options.is_supervised else None  # nobody else hears of endpoints
        with self.listing.changing(command) if self.listing else nullcontext():
            failure = await self.program.try_once(command, attempt, kill, output) if self.program else None
        if failure is None:
            self.options.carried_out(command)
            if started:
                await self._end_start(started, command, output)
            if stopped:
                stopped.state = State.ABSENT
                self.save(stopped)
        for copy in filter(None, (started, stopped)):
            copy.is_busy = False
        return failure

    def save(self, copy: ProgramCopy) -> None:
        """An orphan stays out, since the file may have another copy on its spot."""
        if copy.is_orphan or not self.state_file.path:
            return
        if copy.state is State.ABSENT:
            self.state_file.forget(copy.placement)
        else:
            was_ready, has_cpu = copy.state is State.READY and not copy.is_in_the_way, copy.runs_with(copy.placement)
            self.state_file.remember(Remembered(copy.placement, was_ready, has_cpu, copy.endpoint, copy.lingers))

    def endpoint_in(self, line: Listed | None, copy: ProgramCopy) -> str | None:
        if line is None or (given := line.endpoint) in (None, copy.refused_endpoint):
            return None
        endpoint = self.options.reports.checked_endpoint(given, copy.placement, "--list")
        copy.refused_endpoint = None if endpoint else given
        return endpoint

    def _begin_start(self, copy: ProgramCopy) -> None:
        """Or a resize."""
        if copy.state is not State.READY:
            copy.state, copy.endpoint = State.UNSURE, None
        copy.cpu = None
        self.save(copy)

    async def _end_start(self, copy: ProgramCopy, command: Command, output: Output | None) -> None:
        copy.endpoint = await self._endpoint_after(copy, output) if output else None
        if command.type != "resize":  # which starts no missing copy
            copy.state, copy.started_at = State.READY, monotonic()
        copy.cpu, copy.resources = command.cpu, command.resources
        self.save(copy)

    async def _endpoint_after(self, copy: ProgramCopy, output: Output) -> str | None:
        """A program that names none has left the copy where it was, unless the list says otherwise."""
        try:
            given = output.endpoint()
        except ValueError as error:
            self.options.reports.refuse_endpoint(copy.placement, "--exec", str(error))
            return None
        if given is not None:
            return self.options.reports.checked_endpoint(given, copy.placement, "--exec")
        # The next list would come too late: the vehicle is sent to the copy as soon as that is ready.
        line = await self.listing.look_up(copy.placement) if self.listing else None
        return self.endpoint_in(line, copy) or copy.endpoint
