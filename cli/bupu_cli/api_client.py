"""Ask a running controller's JSON API."""

from argparse import Namespace
from base64 import b64encode
from http.client import HTTPException
from typing import TypeVar
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import msgspec

from bupu_schemas.errors import BrokerError, InputError
from bupu_transport.environment import secret

_Answer = TypeVar("_Answer")
_SECONDS = 60


class _Refusal(msgspec.Struct):
    error: str


def ask(args: Namespace, question: str, kind: type[_Answer], **parameters: object) -> _Answer:
    """Raises InputError if the controller refuses the question, and BrokerError if it cannot answer."""
    base = args.http.rstrip("/") if args.http.startswith(("http://", "https://")) else f"http://{args.http}"
    given = {
        name: value
        for name, value in {"region": args.region, "namespace": args.namespace, **parameters}.items()
        if value is not None
    }
    query = urlencode(given, errors="surrogateescape")
    try:
        request = Request(f"{base}/api/{question}?{query}")
        if password := secret("BUPU_HTTP_SECRET"):  # as a password, which unlike a bearer token may hold any character
            login = b64encode(f":{password}".encode(errors="replace")).decode()
            request.add_unredirected_header("Authorization", f"Basic {login}")
        try:
            with build_opener(ProxyHandler({})).open(request, timeout=_SECONDS) as response:
                return msgspec.json.decode(response.read(), type=kind)
        except HTTPError as refusal:
            cause = msgspec.json.decode(refusal.read(), type=_Refusal).error
            raise (InputError if refusal.code < 500 else BrokerError)(cause) from None
    except (msgspec.DecodeError, HTTPException):
        raise BrokerError(f"{base} does not answer as a bupu controller does; name one with --http") from None
    except (OSError, ValueError) as error:
        raise BrokerError(
            f"cannot reach a controller at {base}: {getattr(error, 'reason', error)}; name one with --http"
        ) from None
