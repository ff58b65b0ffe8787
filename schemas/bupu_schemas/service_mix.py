"""Which service a vehicle asks for, where its trace or feed does not say."""

from bisect import bisect_right
from collections.abc import Sequence
from hashlib import blake2b
from itertools import accumulate

from bupu_schemas.scenario import Service


class ServiceMix:
    """The paper's rule where it applies, which is the last digit of a numeric id; else a seeded hash of the id."""

    def __init__(self, services: Sequence[Service], seed: int) -> None:
        open_shares = sum(service.share is None for service in services)
        rest = max(0.0, 1 - sum(service.share or 0 for service in services)) / max(1, open_shares)
        shares = [rest if service.share is None else service.share for service in services]
        self._names = [service.name for service in services]
        self._bounds = [round(bound, 9) for bound in accumulate(shares)][:-1]
        self._in_tenths = all(round(bound, 1) == bound for bound in self._bounds)
        self._key = str(seed).encode()

    def hashes(self, vehicle: str) -> bool:
        return not (self._in_tenths and vehicle.isascii() and vehicle.isdigit())

    def __call__(self, vehicle: str) -> str:
        if self.hashes(vehicle):
            draw = int.from_bytes(blake2b(vehicle.encode(), digest_size=6, key=self._key).digest()) / 2**48
        else:
            draw = int(vehicle[-1]) / 10
        return self._names[bisect_right(self._bounds, draw)]
