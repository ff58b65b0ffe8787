"""Fetch a source's list again and again. The address and the headers may hold a key, so no message shows them."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from email.utils import mktime_tz, parsedate_tz
from time import monotonic, time

import aiohttp
from yarl import URL

from bupu_producers.gateway.decoding import MOST_BYTES, UnusableError
from bupu_producers.gateway.intake import Intake
from bupu_producers.gateway.naming import machine_of
from bupu_producers.gateway.reader import Reading
from bupu_schemas.delays import doubling_delay
from bupu_schemas.errors import InputError
from bupu_schemas.mapping import Mapping
from bupu_transport.environment import secret

HEADERS = "BUPU_GATEWAY_HEADERS"
_TIMEOUT_SECONDS, _MOST_REDIRECTS, _MOST_PAGES = 20, 5, 2500
_LONGEST_BACKOFF, _LONGEST_RETRY_AFTER = 60, 3600
_MISTAKES = {401: f"put its key into {HEADERS}", 403: f"put its key into {HEADERS}", 404: "check the address"}
_CREDENTIAL = re.compile("key|token|secret|pass|auth|sig", re.IGNORECASE)


class FetchError(UnusableError):
    def __init__(self, cause: str, status: int = 0, retry_after: float = 0) -> None:
        super().__init__("failed", cause)
        self.status, self.retry_after = status, retry_after


class PageError(UnusableError):
    """A page after the first is unusable. `reading` has those before it."""

    def __init__(self, error: UnusableError, reading: Reading) -> None:
        super().__init__("cut-off", f"a later page is unusable: {error}")
        self.reading, self.retry_after = reading, error.retry_after if isinstance(error, FetchError) else 0


class Poller:
    def __init__(self, address: str, mapping: Mapping) -> None:
        try:
            url = URL(address)
        except ValueError:
            url = URL()
        if url.scheme not in ("http", "https") or not url.host:
            raise InputError("--poll needs an address that begins with http:// or https://")
        self._url = url.update_query(mapping.query) if mapping.query else url
        self._headers, self._most_bytes = _headers(), MOST_BYTES[mapping.encoding]
        self.origin = str(url.origin())
        lasting = sorted(pair for pair in self._url.query.items() if not _CREDENTIAL.search(pair[0]))
        self.identity = f"{machine_of(url.host)}{self.origin}{url.path}{lasting}"
        """What tells this source from another. It stays when a key is replaced."""

    async def run(self, intake: Intake, every: float, written: Callable[[], Awaitable[None]]) -> None:
        """Until cancelled. Each failure in a row doubles the wait."""
        failures, longest = 0, max(every, min(_LONGEST_BACKOFF, 16 * every))
        async with self.session() as session:
            while True:
                began, least, failures = monotonic(), 0.0, failures + 1
                try:
                    intake.take_poll(await self.poll(session, intake.read_page))
                    failures = 0
                except PageError as error:
                    intake.take_poll(error.reading, str(error))
                    least = error.retry_after
                except FetchError as error:
                    if error.status in _MISTAKES and not intake.format.is_right:
                        raise InputError(f"{error}: {_MISTAKES[error.status]}") from None
                    intake.fail(error.outcome, str(error))
                    least = error.retry_after
                except UnusableError as error:
                    intake.fail(error.outcome, str(error))
                await written()
                await asyncio.sleep(max(began + doubling_delay(failures + 1, every, longest) - monotonic(), least))

    def session(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_SECONDS), trust_env=True)

    async def poll(self, session: aiohttp.ClientSession, read: Callable[[bytes], Reading]) -> Reading:
        """The whole list, page by page. Raises UnusableError."""
        reading, seen = read(await self._fetch(session, self._url)), {self._url}
        try:
            while reading.next_page:
                if (url := self._address_of(reading.next_page)) in seen or len(seen) >= _MOST_PAGES:
                    raise FetchError(f"the pages run in a circle, or there are over {_MOST_PAGES:,}")
                seen.add(url)
                reading.add_page(read(await self._fetch(session, url)))
        except UnusableError as error:
            reading.is_cut_off = True
            raise PageError(error, reading) from None
        return reading

    def _address_of(self, link: str) -> URL:
        """A server's link knows nothing of a proxy's prefix, or of our own parameters, such as a key."""
        try:
            url = self._url.join(URL(link))
            if url.origin() == self._url.origin():
                path = self._url.path if self._url.path.endswith(url.path) else url.path
                return self._url.with_path(path, keep_query=True).update_query(url.query)
        except ValueError:
            pass
        raise FetchError(f"its address is not on {self.origin}")

    async def _fetch(self, session: aiohttp.ClientSession, url: URL) -> bytes:
        """Our headers go to the given server alone, wherever it redirects."""
        try:
            for _ in range(_MOST_REDIRECTS + 1):
                headers = self._headers if url.origin() == self._url.origin() else {}
                async with session.get(url, headers=headers, allow_redirects=False) as response:
                    if response.status not in (301, 302, 303, 307, 308):
                        return await self._body(response)
                    url = url.join(URL(response.headers.get("Location", "")))
        except TimeoutError:
            raise FetchError(f"{self.origin} gave no whole answer in {_TIMEOUT_SECONDS} s") from None
        except aiohttp.ClientConnectorError as error:
            raise FetchError(f"cannot connect to {self.origin}: {error.os_error}") from None
        except (aiohttp.ClientError, ValueError) as error:
            raise FetchError(f"the answer of {self.origin} is cut off or wrong ({type(error).__name__})") from None
        raise FetchError(f"{self.origin} redirects more than {_MOST_REDIRECTS} times")

    async def _body(self, response: aiohttp.ClientResponse) -> bytes:
        if response.status not in (200, 204):
            seconds = _retry_after(response.headers.get("Retry-After", ""), response.headers.get("Date", ""))
            raise FetchError(f"{self.origin} answered with status {response.status}", response.status, seconds)
        body = bytearray()
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > self._most_bytes:
                raise UnusableError("too-large", f"the answer of {self.origin} has over {self._most_bytes:,} bytes")
        return bytes(body)


def _retry_after(text: str, servers_date: str) -> float:
    """Seconds. A date is by the server's clock, which may differ from ours."""
    seconds: float
    if re.fullmatch("[0-9]{1,9}", text):
        seconds = int(text)
    else:
        seconds = (_unix_time(text) or 0) - (_unix_time(servers_date) or time())
    return min(max(0, seconds), _LONGEST_RETRY_AFTER)


def _unix_time(date: str) -> float | None:
    try:
        return mktime_tz(parts) if (parts := parsedate_tz(date)) else None
    except (ValueError, OverflowError):
        return None


def _headers() -> dict[str, str]:
    headers = {}
    for number, line in enumerate((secret(HEADERS) or "").splitlines(), 1):
        if found := re.fullmatch(r"\s*([\w-]+)\s*:\s*([ -~]*?)\s*", line, re.ASCII):
            headers[found[1]] = found[2]
        elif line.strip():
            raise InputError(f"line {number} of {HEADERS} is not `Name: value`")
    return headers
