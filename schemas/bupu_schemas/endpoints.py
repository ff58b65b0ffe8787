"""Where a vehicle is to send its requests."""

import ipaddress
import re
from typing import Annotated
from urllib.parse import quote, unquote

from msgspec import Meta, Struct

_PORT = r":(?:[1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])"
_BY_NAME, _BY_IPV6 = re.compile(r"\w[\w.-]{0,252}+" + _PORT, re.ASCII), re.compile(r"\[([0-9A-Fa-f:.]+)\]" + _PORT)


class EndpointRecord(Struct, gc=False, omit_defaults=True):
    """A vehicle's answer. It changes only when one of these fields does."""

    region: str
    vehicle: str
    endpoint: Annotated[
        str | None, Meta(description="`host:port`. Null while it has no ready copy, or if its agent has named none.")
    ]
    datacenter: Annotated[str | None, Meta(description="Of that copy. This and the next are null if there is none.")]
    chain: str | None
    meets_target: Annotated[bool, Meta(description="False for the nearest ready copy, when none is near enough.")]
    previous: Annotated[str | None, Meta(description="The endpoint of the copy that served before this one.")]
    version: Annotated[int, Meta(description="Rises with each change, also through restarts. It is below 2^53.")]
    service: str | None = None
    replaced: Annotated[
        bool, Meta(description="The vehicle has changed to another service, whose copy is not ready yet.")
    ] = False
    others: Annotated[tuple["EndpointRecord", ...], Meta(description="The answers for its further services.")] = ()


def endpoint_key(region: str, vehicle: str) -> bytes:
    return f"{region}/{vehicle}".encode()


def heartbeat_key(region: str) -> bytes:
    """A controller that keeps the region's answers current writes a tombstone with this key every two seconds.

    It is no vehicle's key, since its only slash is at its end.
    """
    return endpoint_key(quote(region, safe=""), "")


def heartbeat_region(key: bytes) -> str | None:
    """The region whose heartbeat has this key, or None for any other key."""
    return unquote(key[:-1]) if key.endswith(b"/") and key.count(b"/") == 1 else None


def is_endpoint(text: str) -> bool:
    """A host name, an IPv4 address or an IPv6 address in brackets, and a port."""
    if _BY_NAME.fullmatch(text):
        return True
    try:
        return bool((match := _BY_IPV6.fullmatch(text)) and ipaddress.IPv6Address(match[1]))
    except ValueError:
        return False
