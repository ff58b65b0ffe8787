"""The source's name in events. It must last through restarts, differ from other sources', and hold no secret."""

import socket
from hashlib import sha256

from bupu_schemas.errors import InputError
from bupu_schemas.limits import MAX_ID_LENGTH
from bupu_transport.loopback import is_loopback


def source_name(instance: str | None, format_name: str, identity: str) -> str:
    """An address may hold a secret, so the default has only a short digest of it."""
    digest = sha256(identity.encode(errors="replace")).hexdigest()[:8]
    name = instance or f"{format_name}-{digest}"
    if len(name) > MAX_ID_LENGTH or not name.isprintable():
        raise InputError(f"give --instance a name of at most {MAX_ID_LENGTH} printable characters")
    return name


def machine_of(host: str | None = None) -> str:
    """This machine's name, if an address means another source on each machine: on loopback, or where we listen."""
    return socket.gethostname() if host is None or is_loopback(host) else ""
