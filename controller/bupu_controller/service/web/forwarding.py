"""Pass a question on to the instance that runs its region, so that any instance gives the same reply.

That instance's address comes from Kafka's group, which the secret's holders need not trust. So the question carries a
signature, and never the secret. It goes one step, and follows no redirect.
"""

from typing import NamedTuple

import aiohttp
from yarl import URL

from bupu_controller.service.kafka.assignment import Owner
from bupu_controller.service.web.access import FORWARDED_TO, Access
from bupu_schemas.errors import BrokerError

_TIMEOUT = aiohttp.ClientTimeout(total=55, connect=2)
"""A preview of a large region takes long, and the command line waits for a minute."""
_QUICK = aiohttp.ClientTimeout(total=3)
_OF_THE_API = 200, 400, 404, 503


class Reply(NamedTuple):
    code: int
    body: bytes


async def forward(access: Access, region: str, owner: Owner, question: URL, *, is_quick: bool) -> Reply:
    """Raises BrokerError, which names the owner, if it gives no reply."""
    cause = "it has not said where it listens"
    if owner.address:
        headers = {FORWARDED_TO: owner.address} | access.signed(owner.address, question.raw_path_qs)
        try:
            async with aiohttp.request(
                "GET",
                URL(f"http://{owner.address}{question.raw_path_qs}", encoded=True),
                headers=headers,
                allow_redirects=False,
                timeout=_QUICK if is_quick else _TIMEOUT,
            ) as response:
                if response.status in _OF_THE_API and response.content_type == "application/json":
                    return Reply(response.status, await response.read())
                cause = f"{owner.address} replies with status {response.status}"
                cause += "; give both the same BUPU_HTTP_SECRET, and the same time" * (response.status in (401, 403))
        except (aiohttp.ClientError, OSError, ValueError):
            cause = f"{owner.address} does not answer"
    raise BrokerError(f"region {region!r} runs on instance {owner.instance!r}, which this one cannot ask: {cause}")
