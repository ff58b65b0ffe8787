"""Which service each vehicle in a trace of positions asks for."""

from bupu_producers.files.text import TextFile
from bupu_producers.scenario.load import Setup
from bupu_schemas.limits import MAX_SERVICES_A_VEHICLE
from bupu_schemas.wanted import SEPARATOR, Wanted, names_in, wanted_of

_IGNORE = "If the trace means something else by `service`, give --columns service=none"


class Services:
    """The one that the trace names, and else the scenario's choice. A vehicle keeps its service."""

    def __init__(self, setup: Setup) -> None:
        self._known, self._unnamed = [service.name for service in setup.scenario.services], setup.service_mix()
        self._of: dict[str, Wanted] = {}

    def __call__(self, vehicle: str) -> Wanted:
        if vehicle not in self._of:
            self._of[vehicle] = self._unnamed(vehicle)
        return self._of[vehicle]

    def name(self, vehicle: str, service: str, file: TextFile, line: int) -> None:
        """`service` may be a list, as in `teleop;map`."""
        wanted = service if service in self._known else wanted_of(service.split(SEPARATOR))
        if len(names_in(wanted)) > MAX_SERVICES_A_VEHICLE:
            raise file.error(f"vehicle {vehicle!r} has more than {MAX_SERVICES_A_VEHICLE} services", line)
        for name in (name for name in names_in(wanted) or [service] if name not in self._known):
            cause = f"service {name[:40]!r} is not in the scenario, which has {', '.join(self._known)}"
            raise file.error(f"{cause}. Add it under [[services]]. {_IGNORE}", line)
        if (before := self._of.setdefault(vehicle, wanted)) != wanted:
            cause = f"vehicle {vehicle!r} changes its service from {before!r} to {wanted!r}"
            raise file.error(f"{cause}. Give it an id for each, or write a table of events. {_IGNORE}", line)
