"""Start, watch and end the processes that tests and benchmarks need."""

import fcntl
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BUPU = [sys.executable, "-m", "bupu_cli"]
_handed_out = set()


def free_port():
    """Below the range that the system gives to outgoing connections, so that a restarted server gets it back.

    It stays ours until this process ends: other test processes see a lock on that byte of a shared file.
    """
    for port in range(15_000, 32_768):
        with socket.socket() as probe, suppress(OSError):
            if port not in _handed_out:
                fcntl.lockf(_port_locks(), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
                probe.bind(("127.0.0.1", port))
                _handed_out.add(port)
                return port
    raise RuntimeError("no free port")


@cache
def _port_locks():
    return os.open(Path(tempfile.gettempdir(), f"bupu-test-ports-{os.getuid()}"), os.O_CREAT | os.O_WRONLY, 0o600)


def program(name):
    """The path of a program that a test cannot do without."""
    return shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin") or pytest.skip(f"needs {name}")


def listening(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


def wait_until(condition, what, seconds=90):
    """The deadline only ends a test that hangs; it is no measure of speed."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.05)
    return result


def http_get(url):
    """The body, or None unless the answer is 200."""
    try:
        with urllib.request.urlopen(url, timeout=30) as response:
            return response.read().decode()
    except OSError:
        return None


def end(process):
    process.kill()
    process.wait()


@contextmanager
def running(command, **options):
    process = subprocess.Popen([str(part) for part in command], **options)
    try:
        yield process
    finally:
        end(process)


def bupu(*arguments, env=None, check=True, cwd=None):
    result = subprocess.run(
        [*BUPU, *map(str, arguments)], capture_output=True, text=True, env={**os.environ, **(env or {})}, cwd=cwd
    )
    assert not check or result.returncode == 0, result.stderr
    return result


def bupu_json(*arguments):
    return json.loads(bupu(*arguments, "--json").stdout)


def refusal(*arguments, env=None):
    """The one line that a user's mistake gets."""
    result = bupu(*arguments, env=env, check=False)
    assert result.returncode == 2, result.stderr
    assert len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr
