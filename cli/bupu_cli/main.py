"""Run a command. A user's mistake exits 2 with one line."""

import gc
import io
import os
import sys
import warnings
from importlib import import_module
from typing import Any

from bupu_cli.feed_notes import note
from bupu_cli.overwriting import refuse_overwriting
from bupu_cli.parser import parse
from bupu_schemas.errors import BupuError, InputNote, PolicyError


def main() -> None:
    # Nothing here multiplies large matrices, and starting a pool of BLAS threads only costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(20_000)  # at the usual 700, looking for garbage takes a fifteenth of a simulation's time
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        run_command(sys.argv[1:])
        sys.stdout.flush()
    except BupuError as error:
        print(end=error.args[1] if isinstance(error, PolicyError) else "", file=sys.stderr)
        _fail(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # or the exit collects numba's many objects, which is about a seventh of a simulation's time


def run_command(arguments: list[str]) -> None:
    """A file may be read several times, but each of its notes is shown once."""
    shown, show_warning = set[str](), warnings.showwarning

    def show(message: Warning | str, *rest: Any, **named: Any) -> None:
        if not isinstance(message, InputNote):
            show_warning(message, *rest, **named)
        elif str(message) not in shown:
            shown.add(str(message))
            note(str(message))

    with warnings.catch_warnings(action="always", category=InputNote):
        warnings.showwarning = show
        args = parse(arguments)
        refuse_overwriting(args)
        import_module(f"bupu_cli.commands.{args.module}").run(args)


def _fail(cause: str) -> None:
    print("bupu:", " ".join(cause.splitlines()), file=sys.stderr)
    sys.exit(2)
