"""Find a vehicle's answer, or wait for a newer one. It knows nothing of HTTP."""

import asyncio
import time
from contextlib import suppress

from bupu_agents.lookup.questions import Question
from bupu_agents.lookup.refusals import RefusedError
from bupu_agents.lookup.tokens import Tokens
from bupu_schemas.endpoints import EndpointRecord, is_endpoint
from bupu_transport.endpoints import EndpointFollower
from bupu_transport.settings import KafkaSettings

MOST_WAITING = 10_000
_MOST_WAITING_FOR_A_TOKEN = 32
"""So that no vehicle can take the others' places."""
_OVERDUE_SECONDS = 5
"""A controller's heartbeat comes every two."""


class Lookup:
    def __init__(self, kafka: KafkaSettings, tokens: Tokens | None = None, most_waiting: int = MOST_WAITING) -> None:
        self.follower = EndpointFollower(kafka, self._changed)
        self.tokens, self.most_waiting, self.waiting = tokens, most_waiting, 0
        self._waiters: dict[tuple[str, str], dict[asyncio.Future[None], int]] = {}
        """By region and vehicle, each with the version that it has."""

    async def run(self) -> None:
        """Until cancelled."""
        await self.follower.run()

    def not_ready(self) -> str | None:
        """An outage does not make it unready: it would do so to all lookups, whose old answers are better than none."""
        if self.follower.caught_up.is_set():
            return None
        return self.follower.problem or "it is still reading the endpoints"

    def age(self, region: str | None) -> float:
        """Seconds since the region's answers were last known to be current."""
        return max(self.follower.age, self._silence(region) if region else 0)

    def silent_region(self) -> str | None:
        """Of the regions that have answers, the one whose controller is longest overdue."""
        silent = {region for region in self.follower.heard_at if self._silence(region)}
        with_answers = silent and silent & {record.region for record in self.follower}
        return max(with_answers, key=self._silence, default=None)

    async def answer(self, question: Question) -> EndpointRecord:
        """A record with a usable endpoint. Raises RefusedError."""
        region, vehicle, after = question.region, question.vehicle, question.after
        self._check_token(question)
        if cause := self.not_ready():
            raise RefusedError("catching-up", f"the lookup has no answers yet: {cause}")
        whole, deadline = self.follower.get(region, vehicle), time.monotonic() + question.wait
        record = whole and _for_service(whole, question.service)
        while after is not None and (record.version <= after if record else after == 0):
            known = whole.version if whole else 0
            await self._wait((region, vehicle), max(after, known), deadline - time.monotonic())
            whole = self.follower.get(region, vehicle)
            record = whole and _for_service(whole, question.service)
            if whole is None or whole.version <= max(after, known):  # else only another of its services has news
                break
        if whole is None:
            raise RefusedError("unknown-vehicle", f"region {region!r} has no vehicle {vehicle!r}")
        if record is None:
            raise RefusedError("unknown-service", f"vehicle {vehicle!r} does not use {question.service!r}")
        _check_endpoints(record)
        return record

    def end_waits(self) -> None:
        """Give each waiting client the present answer, as before a stop."""
        for region, vehicle in self._waiters:
            self._changed(region, vehicle, None)

    def _silence(self, region: str) -> float:
        """Since its controller's last heartbeat if the next is overdue, else 0."""
        now = time.monotonic()
        seconds = now - self.follower.heard_at.get(region, now)
        return seconds if seconds > _OVERDUE_SECONDS else 0

    def _check_token(self, question: Question) -> None:
        if self.tokens is None:
            return
        if not question.token:
            raise RefusedError(
                "no-token", "send the vehicle's token as `Authorization: Bearer TOKEN`, or to Envoy as `x-bupu-token`"
            )
        if not self.tokens.opens(question.token, question.region, question.vehicle):
            raise RefusedError("wrong-token", "the token is not that of this region and vehicle")

    async def _wait(self, key: tuple[str, str], after: int, seconds: float) -> None:
        if self.waiting >= self.most_waiting:
            cause = f"{self.waiting} clients are waiting, which is this lookup's limit; ask without `after`, or later"
            raise RefusedError("too-many-waiting", cause)
        waiters = self._waiters.setdefault(key, {})
        if self.tokens and len(waiters) >= _MOST_WAITING_FOR_A_TOKEN:
            raise RefusedError("too-many-waiting", f"{len(waiters)} clients are waiting for this vehicle already")
        woken = asyncio.get_running_loop().create_future()
        waiters[woken] = after
        self.waiting += 1
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await woken
        finally:
            self.waiting -= 1
            del waiters[woken]
            if not waiters:
                del self._waiters[key]

    def _changed(self, region: str, vehicle: str, record: EndpointRecord | None) -> None:
        for woken, after in self._waiters.get((region, vehicle), {}).items():
            if not woken.done() and (record is None or record.version > after):
                woken.set_result(None)


def _for_service(whole: EndpointRecord, service: str | None) -> EndpointRecord | None:
    """A record of 0.3 names no service."""
    if service is not None:
        return next((one for one in (whole, *whole.others) if one.service in (service, None)), None)
    if len(names := [str(one.service) for one in (whole, *whole.others) if not one.replaced]) > 1:
        raise RefusedError("which-service", f"the vehicle uses {', '.join(names)}: say which with `service`")
    return whole


def _check_endpoints(record: EndpointRecord) -> None:
    if record.endpoint is None and record.datacenter is None:
        raise RefusedError("no-ready-copy", "the vehicle has no ready copy", record.version)
    if record.endpoint is None:
        cause = f"the vehicle's copy on {record.datacenter} is ready, but its agent has named no endpoint"
        raise RefusedError("no-endpoint", cause, record.version)
    for field, text in (("endpoint", record.endpoint), ("previous", record.previous)):
        if text is not None and not is_endpoint(text):
            cause = f"`{field}` in the vehicle's record is {text[:80]!r}, not host:port"
            raise RefusedError("bad-endpoint", cause, record.version)
