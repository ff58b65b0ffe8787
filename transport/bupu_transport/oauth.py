"""Tokens for SASL OAUTHBEARER. No message from here holds a secret, a token, or free text from the token endpoint."""

import asyncio
import base64
import json
import os
import re
import ssl
import threading
import time
import urllib.request
from concurrent.futures import Future
from contextlib import suppress
from http.client import HTTPException, HTTPResponse
from math import inf
from pathlib import Path
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode, urlsplit

import structlog
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from bupu_schemas.errors import InputError
from bupu_transport.environment import secret
from bupu_transport.loopback import is_loopback

_PREFIX = "BUPU_KAFKA_OAUTH"
_RENEW_AT, _USE_UNTIL = 0.5, 0.95
"""Shares of a token's lifetime. Between the two, an outage of the token endpoint does no harm."""
_UNKNOWN_LIFETIME = 60
_PAUSE = 1
"""Seconds between two requests to the token endpoint, however often connections fail."""
_MOST_BYTES = 1_000_000
"""Of the endpoint's answer, and of a token file."""
_TOKEN = re.compile(r"[!-~]+")
_ERROR_CODES = (
    *("invalid_request", "invalid_client", "invalid_grant", "unauthorized_client", "unsupported_grant_type"),
    *("invalid_scope", "invalid_token", "insufficient_scope", "access_denied"),
)
"""Those of RFC 6749 and RFC 6750."""
_log = structlog.get_logger()


class TokenError(KafkaError):  # type: ignore[misc]
    """As a KafkaError it fails one connection, which a running client takes for an outage."""

    def __str__(self) -> str:
        return str(self.args[0])


class TokenSource(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, origin: str, extensions: dict[str, str]) -> None:
        self._origin, self._extensions = origin, extensions

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def rejected(self, answer: bytes) -> TokenError:
        """`answer` is the broker's, as in RFC 7628."""
        status = _json_object(answer).get("status")
        code = f" ({status})" if status in _ERROR_CODES else ""
        return TokenError(
            f"it rejected the OAuth token from {self._origin}{code}; check the token's expiry, issuer, audience and "
            f"scope, and {_PREFIX}_EXTENSIONS"
        )


class TokenFile(TokenSource):
    """Its origin is the path. It is read at each login, since another program renews it."""

    async def token(self) -> str:
        try:
            with Path(self._origin).open(encoding="utf-8-sig", errors="replace") as file:
                text = file.read(_MOST_BYTES + 1)
        except OSError as error:
            raise TokenError(f"{_PREFIX}_TOKEN_FILE: cannot read {self._origin}: {error.strerror}") from None
        if len(text) > _MOST_BYTES or not _TOKEN.fullmatch(token := text.strip()):
            raise TokenError(f"{_PREFIX}_TOKEN_FILE: {self._origin} must hold one token and nothing else")
        return token


class _Token(NamedTuple):
    value: str = ""
    renew_at: float = -inf
    use_until: float = -inf


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        """It would take the secret to an address that the user has not named."""


class ClientCredentials(TokenSource):
    """The grant of RFC 6749, section 4.4. One token serves all of a process's connections."""

    def __init__(
        self,
        url: str,
        client: tuple[str, str],
        scope: str | None,
        extensions: dict[str, str],
        tls: ssl.SSLContext,
        timeout: float,
    ) -> None:
        """`client` is the id and the secret."""
        super().__init__(url.partition("?")[0], extensions)
        basic = base64.b64encode(":".join(quote_plus(os.fsencode(part)) for part in client).encode()).decode()
        form = urlencode({"grant_type": "client_credentials", **({"scope": scope} if scope else {})}).encode()
        self._request = url, form, {"Authorization": f"Basic {basic}", "Accept": "application/json"}
        self._opener = urllib.request.build_opener(_NoRedirect, urllib.request.HTTPSHandler(context=tls))
        self._client_id, self._timeout = client[0], timeout
        self._token, self._next_request = _Token(), -inf
        self._renewal: Future[str] = Future()

    async def token(self) -> str:
        token, now = self._token, time.monotonic()
        if now > max(token.renew_at, self._next_request):
            self._next_request, self._renewal = inf, Future()
            self._renewal.set_running_or_notify_cancel()  # so that one who stops waiting cancels it for nobody else
            threading.Thread(target=self._renew, args=[self._renewal], daemon=True).start()
        return token.value if now < token.use_until else await asyncio.wrap_future(self._renewal)

    def rejected(self, answer: bytes) -> TokenError:
        self._token = _Token()
        return super().rejected(answer)

    def _renew(self, renewal: Future[str]) -> None:
        try:
            self._token = token = self._fetch()
            renewal.set_result(token.value)
        except Exception as error:
            if (left := self._token.use_until - time.monotonic()) > 0:  # otherwise the login fails, and says why
                cause = str(error) if isinstance(error, TokenError) else type(error).__name__
                _log.warning("cannot renew the OAuth token; using the old one", cause=cause, seconds_left=round(left))
            renewal.set_exception(error)
        finally:
            self._next_request = time.monotonic() + _PAUSE

    def _fetch(self) -> _Token:
        began, endpoint = time.monotonic(), f"the token endpoint {self._origin}"
        try:
            try:
                with self._opener.open(urllib.request.Request(*self._request), timeout=self._timeout) as response:
                    answer = self._read(response, began)
            except HTTPError as error:
                with error:
                    code = self._read(error, began).get("error")
                raise TokenError(f"{endpoint} {self._describe_refusal(error.code, code)}") from None
        except (OSError, HTTPException) as error:
            raise TokenError(f"cannot reach {endpoint}: {_describe_failure(error)}") from None
        if not (isinstance(value := answer.get("access_token"), str) and _TOKEN.fullmatch(value)):
            raise TokenError(f"{endpoint} answered with no access_token; check {_PREFIX}_TOKEN_URL")
        lifetime = _lifetime(answer, value)
        return _Token(value, began + _RENEW_AT * lifetime, began + _USE_UNTIL * lifetime)

    def _read(self, response: HTTPResponse | HTTPError, began: float) -> dict[str, Any]:
        """The socket's timeout would not end an answer that trickles in."""
        body = bytearray()
        while chunk := response.read1(_MOST_BYTES):
            body += chunk
            if len(body) > _MOST_BYTES:
                cause = f"answered with more than {_MOST_BYTES:,} bytes; check {_PREFIX}_TOKEN_URL"
                raise TokenError(f"the token endpoint {self._origin} {cause}")
            if time.monotonic() > began + self._timeout:
                raise TimeoutError
        return _json_object(bytes(body))

    def _describe_refusal(self, status: int, code: object) -> str:
        detail = f"HTTP {status}" + (f", {code}" if code in _ERROR_CODES else "")
        if status in (400, 401, 403):
            suspects = "_SCOPE" if code == "invalid_scope" else "_CLIENT_ID and _CLIENT_SECRET"
            return f"refused client {self._client_id!r} ({detail}); check {_PREFIX}{suspects}"
        return f"answered {detail}" + ("" if status == 429 or status >= 500 else f"; check {_PREFIX}_TOKEN_URL")


def _describe_failure(error: Exception) -> str:
    cause = getattr(error, "reason", error)
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its TLS certificate is not trusted ({cause.verify_message}); see {_PREFIX}_CA_FILE"
    if isinstance(cause, TimeoutError):
        return "no answer in time"
    return f"{getattr(cause, 'strerror', None) or 'no valid HTTP answer'}; check {_PREFIX}_TOKEN_URL"


def _json_object(data: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(found := json.loads(data), dict):
            return found
    return {}


def _lifetime(answer: dict[str, Any], token: str) -> float:
    """In seconds. `expires_in` is optional, and a JWT tells its own expiry."""
    with suppress(LookupError, TypeError, ValueError):
        return float(answer["expires_in"])
    with suppress(LookupError, TypeError, ValueError):
        return float(_json_object(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"]) - time.time()
    return _UNKNOWN_LIFETIME


def tokens_from_environment(timeout: float) -> TokenSource:
    url, path, client_id, scope, authority = (
        os.environ.get(f"{_PREFIX}_{name}") or None
        for name in ("TOKEN_URL", "TOKEN_FILE", "CLIENT_ID", "SCOPE", "CA_FILE")
    )
    extensions = _extensions(os.environ.get(f"{_PREFIX}_EXTENSIONS", ""))
    if path and not url:
        return TokenFile(path, extensions)
    if path or not url:
        raise InputError(f"OAUTHBEARER needs either {_PREFIX}_TOKEN_URL or {_PREFIX}_TOKEN_FILE, and not both")
    if not _is_web_address(url):
        raise InputError(f"{_PREFIX}_TOKEN_URL must be https://HOST/PATH, with no password in it")
    if not (client_id and (client_secret := secret(f"{_PREFIX}_CLIENT_SECRET"))):
        raise InputError(f"{_PREFIX}_TOKEN_URL needs {_PREFIX}_CLIENT_ID and {_PREFIX}_CLIENT_SECRET (or its _FILE)")
    try:
        tls = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"{_PREFIX}_CA_FILE: cannot load {authority}: {error.strerror or error}") from None
    if (host := _plain_http_host(url)) is not None:
        raise InputError(f"the OAuth client secret would go unencrypted to {host}; use https:// in {_PREFIX}_TOKEN_URL")
    return ClientCredentials(url, (client_id, client_secret), scope, extensions, tls, timeout)


def _is_web_address(url: str) -> bool:
    with suppress(ValueError):
        parts = urlsplit(url)
        has_host = bool((parts.hostname or "").encode("idna")) and parts.port != 0 and "@" not in parts.netloc
        return has_host and parts.scheme in ("http", "https") and bool(_TOKEN.fullmatch(url))
    return False


def _plain_http_host(url: str) -> str | None:
    """The host beyond loopback that would get a request in the clear, if any. It may be a proxy."""
    parts = urlsplit(url)
    if parts.scheme != "http":
        return None
    hosts = [parts.hostname]
    if (proxy := urllib.request.getproxies().get("http")) and not urllib.request.proxy_bypass(parts.netloc):
        with suppress(ValueError):
            hosts.append(urlsplit("//" + proxy.rpartition("@")[2].rpartition("//")[2]).hostname)
    return next((host for host in hosts if host and not is_loopback(host)), None)


def _extensions(text: str) -> dict[str, str]:
    pairs = [pair.strip() for pair in text.split(",") if pair.strip()]
    if not all(re.fullmatch(r"(?!auth=)[A-Za-z]+=[ -~]+", pair) for pair in pairs):
        raise InputError(f"{_PREFIX}_EXTENSIONS must be like logicalCluster=lkc-1,identityPoolId=pool-2")
    return dict(pair.split("=", 1) for pair in pairs)
