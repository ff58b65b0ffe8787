"""Read a client's question from its query, or from the headers that Envoy passes on."""

import re
from typing import NamedTuple
from urllib.parse import parse_qsl

from aiohttp import web

from bupu_agents.lookup.refusals import RefusedError
from bupu_schemas.limits import MAX_ID_LENGTH

LONGEST_WAIT = 25
"""Seconds. Many proxies give up on a request after 30."""
_PARAMETERS = "region", "vehicle", "service", "after", "wait"
_VERSION, _SECONDS = re.compile(r"[0-9]{1,19}"), re.compile(r"[0-9]{1,9}(\.[0-9]+)?")


class Question(NamedTuple):
    region: str
    vehicle: str
    token: str | None
    after: int | None = None
    """Wait for a version above this one. 0 also waits for an unknown vehicle to arrive."""
    wait: float = LONGEST_WAIT
    service: str | None = None


def from_query(request: web.BaseRequest) -> Question:
    try:
        pairs = parse_qsl(request.rel_url.raw_query_string, keep_blank_values=True, errors="strict")
    except UnicodeError:
        raise _bad("the query is not percent-encoded UTF-8") from None
    given: dict[str, str] = {}
    for name, value in pairs:
        if name not in _PARAMETERS:
            raise _bad(f"there is no parameter {name[:40]!r}; there are {', '.join(_PARAMETERS)}")
        if name in given:
            raise _bad(f"`{name}` is given twice")
        given[name] = value
    after, wait = given.get("after"), given.get("wait")
    if after is not None and not _VERSION.fullmatch(after):
        raise _bad("`after` must be the version of an earlier answer, or 0")
    if wait is not None and (after is None or not _SECONDS.fullmatch(wait)):
        raise _bad("`wait` must be a number of seconds, and goes with `after`")
    return Question(
        _id("`region`", given.get("region")),
        _id("`vehicle`", given.get("vehicle")),
        _bearer_token(request),
        None if after is None else int(after),
        min(float(wait or LONGEST_WAIT), LONGEST_WAIT),
        _id("`service`", given["service"]) if "service" in given else None,
    )


def from_headers(request: web.BaseRequest) -> Question:
    """The token has a header of its own, since `Authorization` belongs to the vehicle's service."""

    def header(name: str) -> str | None:
        if len(values := request.headers.getall(name, [])) > 1:
            raise _bad(f"the header {name} is given twice")
        return values[0] if values else None

    region, vehicle = (_id(f"the header {name}", header(name)) for name in ("x-bupu-region", "x-bupu-vehicle"))
    return Question(region, vehicle, header("x-bupu-token"), service=header("x-bupu-service") or None)


def id_fault(text: str | None) -> str | None:
    """What keeps this from being the name of a region or a vehicle."""
    if not text:
        return "is missing or empty"
    if len(text) > MAX_ID_LENGTH:
        return f"is longer than {MAX_ID_LENGTH} characters"
    try:
        text.encode()
    except UnicodeError:
        return "is not UTF-8"
    return None


def _id(what: str, text: str | None) -> str:
    if fault := id_fault(text):
        raise _bad(f"{what} {fault}")
    return str(text)


def _bearer_token(request: web.BaseRequest) -> str | None:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


def _bad(cause: str) -> RefusedError:
    return RefusedError("bad-request", cause)
