"""Errors that a user can mend. Each message is one line that names the cause."""

from itertools import dropwhile
from traceback import extract_tb, format_list


class BupuError(Exception):
    """A fault outside the program: the command line prints it and exits 2."""


class InputError(BupuError):
    """A wrong file, scenario value or flag."""


class InputNote(UserWarning):
    """Something in a file was guessed or repaired. The command line prints it as a note, and goes on."""


class BrokerError(BupuError):
    """A broker or a controller that cannot be reached, or that refuses us."""


class PolicyError(InputError):
    """A user's policy has raised. The arguments are the message, and the traceback through the user's own code."""

    def __str__(self) -> str:
        return str(self.args[0])

    @classmethod
    def of(cls, what: str, error: BaseException) -> "PolicyError":
        frames = extract_tb(error.__traceback__)
        own = list(
            dropwhile(lambda frame: "/bupu_controller/" in frame.filename or "importlib" in frame.filename, frames)
        )
        shown = "Traceback (most recent call last):\n" + "".join(format_list(own)) if own else ""
        return cls(f"{what}: {type(error).__name__}: {error}", shown)
