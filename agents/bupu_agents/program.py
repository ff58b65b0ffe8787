"""Hand a command to a user's program."""

import asyncio
import os
import shlex
import shutil
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from typing import IO

import msgspec
import structlog

from bupu_agents.environment import without_secrets
from bupu_agents.output import Output
from bupu_agents.watchdog import Watchdog, birth_of, end_group
from bupu_schemas.errors import BupuError, InputError
from bupu_schemas.outputs import Command
from bupu_transport.tasks import until_first_ends

_WATCHDOG = Watchdog(without_secrets())


class ProgramError(BupuError):
    """The program failed each time. Later commands may depend on this one, so the agent stops."""


class Program:
    """No shell is involved, and the command goes to standard input only, so no id can become an argument."""

    def __init__(
        self,
        command_line: str,
        retries: int,
        timeout: float,
        variables: Mapping[str, str] | None = None,
        flag: str = "--exec",
    ) -> None:
        try:
            self._arguments = shlex.split(command_line)
        except ValueError as error:
            raise InputError(f"{flag} {command_line!r}: {error}") from None
        if not self._arguments or not shutil.which(self._arguments[0]):
            hint = ": make it executable" if self._arguments and shutil.which(self._arguments[0], os.F_OK) else ""
            raise InputError(f"{flag} {command_line!r} names no program that can be run{hint}")
        self.name, self.retries, self._timeout = self._arguments[0], retries, timeout
        self._environment = {**without_secrets(), **(variables or {})}

    async def try_once(
        self, command: Command, attempt: int, kill: asyncio.Event | None = None, output: Output | None = None
    ) -> str | None:
        """Why it failed, or None. A run that has succeeded by the time `kill` is set counts as a success."""
        try:
            async with output.pipe() if output else nullcontext() as pipe:
                failure = await self.run(msgspec.json.encode(command) + b"\n", kill, pipe)
        except OSError as error:
            failure = str(error)
        if failure and not (kill and kill.is_set()):
            structlog.get_logger().warning("the program failed", seq=command.seq, attempt=attempt, cause=failure)
        return failure

    async def run(
        self, message: bytes, kill: asyncio.Event | None = None, output: IO[bytes] | int | None = None
    ) -> str | None:
        """Raises OSError if it cannot start. By default it prints to our standard error, away from the commands."""
        process = await asyncio.create_subprocess_exec(
            *self._arguments,
            stdin=asyncio.subprocess.PIPE,
            stdout=output or sys.stderr,
            env=self._environment,
            start_new_session=True,
        )
        kill = kill or asyncio.Event()
        birth = birth_of(process.pid)
        try:
            with _WATCHDOG.watching(process.pid, birth):  # before it has its command
                try:
                    await asyncio.wait_for(until_first_ends(process.communicate(message), kill.wait()), self._timeout)
                finally:
                    end_group(process.pid, birth)
        except TimeoutError:
            return f"no exit within {self._timeout:g} s"
        except OSError as error:
            end_group(process.pid, birth)
            return str(error)
        finally:
            if process.returncode is None:
                await process.wait()
        return f"exit status {process.returncode}" if process.returncode else None
