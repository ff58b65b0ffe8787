"""What an agent says of its work. It does not know whether anyone listens: `answers` may."""

from collections.abc import Callable, Collection
from math import inf
from time import monotonic

import structlog

from bupu_schemas.endpoints import is_endpoint
from bupu_schemas.events import Done, Failed
from bupu_schemas.outputs import Command, Placement

_CAUSE_LENGTH = 300
_BAD_ENDPOINT_SECONDS = 60
"""For so long that warning stays."""


class Reports:
    def __init__(self) -> None:
        self.on_outcome: Callable[[str, Done | Failed], None] = lambda region, outcome: None
        self.on_down: Callable[[], None] = lambda: None
        self.can_work = True
        """While it cannot, no heartbeat is sent."""
        self.pretending = False
        """It has nothing to run."""
        self.down: tuple[str, ...] = ()
        self.warnings: dict[str, str | None] = {}
        """By kind. Each shows in `bupu status` until it is set to None."""
        self._bad_endpoint_at = -inf

    def done(self, command: Command | Placement, datacenter: str, endpoint: str | None = None) -> None:
        names = command.seq, command.chain, command.vehicle, datacenter
        self.on_outcome(command.region, Done(*names, self.pretending, endpoint))

    def failed(
        self,
        command: Command | Placement,
        datacenter: str,
        cause: str,
        *,
        restarting: bool = False,
        died: bool = False,
        unwatched: bool = False,
    ) -> None:
        names = command.seq, command.chain, command.vehicle, datacenter
        self.on_outcome(command.region, Failed(*names, _shortened(cause), restarting, died, unwatched))

    def set_down(self, datacenters: Collection[str]) -> None:
        """Nothing can run on these now."""
        if (down := tuple(sorted(datacenters))) != self.down:
            self.down = down
            self.on_down()

    def warning(self) -> str | None:
        """All that hold now, as one text."""
        if monotonic() > self._bad_endpoint_at + _BAD_ENDPOINT_SECONDS:
            self.warnings.pop("endpoint", None)
        return _shortened("; ".join(filter(None, self.warnings.values()))) or None

    def checked_endpoint(self, given: object, copy: Command | Placement, origin: str) -> str | None:
        """None, with a warning, for one that is not `host:port`."""
        if given is None or (isinstance(given, str) and is_endpoint(given)):
            return given
        self.refuse_endpoint(copy, origin, _why_no_endpoint(given))
        return None

    def refuse_endpoint(self, copy: Command | Placement, origin: str, cause: str) -> None:
        text = f"ignoring the endpoint from {origin} for chain {copy.chain} on {copy.datacenter}: {cause}"
        structlog.get_logger().warning(text)
        self.warnings["endpoint"], self._bad_endpoint_at = text, monotonic()


def _why_no_endpoint(given: object) -> str:
    shown = f"{given!r:.80}"
    if not isinstance(given, str):
        return f"{shown} is not text of the form host:port"
    host, colon, port = given.rpartition(":")
    if "/" in given:
        return f"{shown} has a scheme or a path; give only host:port"
    if not colon or given.endswith("]"):
        return f"{shown} has no port; give host:port"
    if ":" in host and not host.startswith("["):
        return f"{shown} is not host:port; an IPv6 address needs brackets, as in [2001:db8::9]:7000"
    if not is_endpoint(f"host:{port}"):
        return f"the port of {shown} is not a number from 1 to 65535"
    return f"the host of {shown} is neither a name nor an IP address"


def _shortened(text: str) -> str:
    return text[:_CAUSE_LENGTH].encode(errors="replace").decode()
