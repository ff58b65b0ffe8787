"""End an agent's unfinished programs when the agent is killed, or one could finish a start after the next's release.

This file is also run as a script, so it imports only the standard library. That process is told of each run through a
pipe, which the kernel closes however the agent ends.
"""

import atexit
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def birth_of(pid: int) -> str | None:
    """What tells a running program from a later process with its id. None if it has ended."""
    with suppress(OSError, ValueError):
        state, *others = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return None if state in b"ZX" else others[18].decode()
    with suppress(OSError):  # with no /proc to ask
        return "leader" if os.getsid(pid) == pid else None
    return None


def end_group(pid: int, birth: str | None) -> None:
    """Only while the program itself runs: what a finished one has left in its group may be a copy."""
    if birth and birth_of(pid) == birth:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


class Watchdog:
    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._process: subprocess.Popen[bytes] | None = None
        self._runs: dict[int, str] = {}
        atexit.register(self._close)

    @contextmanager
    def watching(self, pid: int, birth: str | None) -> Iterator[None]:
        """Raises OSError if the watchdog cannot be started."""
        try:
            if birth:
                self._runs[pid] = birth
                if not self._tell(f"{pid} {birth}\n"):
                    self._start()
            yield
        finally:
            if self._runs.pop(pid, None):
                self._tell(f"{pid}\n")

    def _tell(self, line: str) -> bool:
        with suppress(BrokenPipeError):
            if self._process and self._process.stdin:
                return self._process.stdin.write(line.encode()) > 0
        return False

    def _start(self) -> None:
        """Its session and its command line are unlike the agent's, so that what kills the agent spares it."""
        self._close()
        self._process = subprocess.Popen(
            [os.path.realpath(sys.executable), "-I", "-S", Path(__file__).name],
            bufsize=0,
            cwd=Path(__file__).parent,
            env=self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        for pid, birth in self._runs.items():
            self._tell(f"{pid} {birth}\n")

    def _close(self) -> None:
        process, self._process = self._process, None
        if process:
            process.communicate()


def _watch() -> None:
    runs: dict[int, str] = {}
    for line in sys.stdin:
        pid, *birth = line.split()
        if birth:
            runs[int(pid)] = birth[0]
        else:
            runs.pop(int(pid), None)
    for run in runs.items():
        end_group(*run)


if __name__ == "__main__":
    _watch()
