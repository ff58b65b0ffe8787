"""Who may see the page and the API, which show where vehicles are."""

import hmac
import time
from contextlib import suppress

from aiohttp import BasicAuth, web

from bupu_schemas.errors import InputError
from bupu_transport.environment import secret
from bupu_transport.http_limits import refusal
from bupu_transport.loopback import is_loopback

_VARIABLE = "BUPU_HTTP_SECRET"
_HOW_TO_SET = f"set {_VARIABLE} or {_VARIABLE}_FILE, for example to the output of `openssl rand -hex 32`"
_LEAST_LENGTH = 16
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="bupu", charset="UTF-8"'}
"""It makes a browser ask for a password."""
FORWARDED_TO, _SIGNATURE = "X-Bupu-Forwarded-To", "X-Bupu-Signature"
"""Headers of a question that another instance has passed on."""
_SIGNATURE_SECONDS = 60


class Access:
    def __init__(self, host: str) -> None:
        """`host` is where the server listens. A client's own address tells nothing, since it may be a proxy's."""
        self._secret = secret(_VARIABLE)
        if self._secret is not None and len(self._secret) < _LEAST_LENGTH:
            raise InputError(f"{_VARIABLE} needs at least {_LEAST_LENGTH} characters; {_HOW_TO_SET}")
        self.closed_because: str | None = None
        """Why nobody may."""
        if self._secret is None and not is_loopback(host):
            self.closed_because = (
                "the page and the API show where vehicles are, so beyond loopback the controller serves them only "
                f"with a secret; {_HOW_TO_SET}"
            )

    def refuse(self, request: web.BaseRequest) -> web.Response | None:
        """None if the request may go on."""
        if self.closed_because:
            return refusal(403, "no-secret", self.closed_because)
        if self._secret is None or _bears(request, self._secret) or self._is_signed(request):
            return None
        cause = f"this controller needs its {_VARIABLE}: set that variable, or send it as a bearer token or a password"
        return refusal(401, "wrong-secret", cause, _CHALLENGE)

    def signed(self, address: str, question: str, when: int | None = None) -> dict[str, str]:
        """A header that opens only this question, at the instance with this address, for a minute."""
        if self._secret is None:
            return {}
        when = int(time.time()) if when is None else when
        key, text = (part.encode(errors="replace") for part in (self._secret, f"{when} {address} {question}"))
        return {_SIGNATURE: f"{when} {hmac.digest(key, text, 'sha256').hex()}"}

    def _is_signed(self, request: web.BaseRequest) -> bool:
        """The server has checked that the address is its own."""
        given, address = request.headers.get(_SIGNATURE, ""), request.headers.get(FORWARDED_TO)
        with suppress(ValueError, OverflowError):
            if (
                address
                and given.isascii()
                and abs((when := int(given.partition(" ")[0])) - time.time()) <= _SIGNATURE_SECONDS
            ):
                return hmac.compare_digest(given, self.signed(address, request.raw_path, when)[_SIGNATURE])
        return False


def _bears(request: web.BaseRequest, wanted: str) -> bool:
    """As a bearer token, or as the password of any user."""
    header = request.headers.get("Authorization", "")
    given = header.partition(" ")[2].strip()
    with suppress(ValueError):
        given = BasicAuth.decode(header, "utf-8").password
    return hmac.compare_digest(given.encode(errors="replace"), wanted.encode(errors="replace"))
