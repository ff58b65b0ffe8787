"""The read-only JSON API. Names travel as query parameters, where any text is safe.

A question runs on the region's thread between two of its steps, and only one waits there at a time. Answers are
written on the event loop, so no client, however slow, holds up a window.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import msgspec
from aiohttp import web
from yarl import URL

from bupu_controller.engine.queries.datacenter import describe_datacenter
from bupu_controller.engine.queries.explain import NotFoundError, explain, slots_of
from bupu_controller.engine.queries.find import find_exactly, find_loosely, vehicle_names
from bupu_controller.engine.queries.overview import count_vehicles
from bupu_controller.engine.queries.preview import preview
from bupu_controller.engine.snapshot.format import Part
from bupu_controller.engine.snapshot.write import SnapshotWriter
from bupu_controller.engine.state import State
from bupu_controller.service.controller import Controller
from bupu_controller.service.kafka.assignment import Owner
from bupu_controller.service.region_loop import RegionLoop
from bupu_controller.service.status import RegionStatus
from bupu_controller.service.usage import loads
from bupu_controller.service.web.access import FORWARDED_TO, Access
from bupu_controller.service.web.forwarding import forward
from bupu_schemas.api import Explanation, RegionState, Status
from bupu_schemas.errors import BrokerError, InputError
from bupu_schemas.events import Action

_MIGRATIONS_SHOWN = 150
_NO_OVERVIEW: dict[str, object] = {"load": None, "vehicles": None}
_Answer = TypeVar("_Answer")
_Question = Callable[[web.BaseRequest], Awaitable[object]]


class Api:
    def __init__(self, controller: Controller, access: Access) -> None:
        self._controller, self._access = controller, access
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._previewing = asyncio.Lock()
        self._overviews: dict[str, tuple[object, dict[str, object]]] = {}
        questions = self.status, self.topology, self.live, self.datacenter, self.vehicle, self.find, self.preview
        self.questions: dict[str, _Question] = {f"/api/{question.__name__}": question for question in questions}

    async def answer(self, request: web.BaseRequest) -> web.Response:
        """Its path is one of the `questions`."""
        answer: object
        try:
            self._check_namespace(request)
            answer, code = await self._reply(request)
        except (InputError, BrokerError) as error:
            answer = {"error": str(error)}
            code = 404 if isinstance(error, NotFoundError) else 400 if isinstance(error, InputError) else 503
        # A browser logs each 404 as an error, and for the page a vehicle that has left is not an error.
        code = 200 if "soft" in request.query else code
        return web.Response(body=msgspec.json.encode(answer), status=code, content_type="application/json")

    async def _reply(self, request: web.BaseRequest) -> tuple[object, int]:
        question = self.questions[request.path]
        if question == self.status or not (owner := self._owner(request, region := self._region(request).region.name)):
            return await question(request), 200
        try:
            code, body = await forward(self._access, region, owner, request.rel_url, is_quick=question == self.live)
        except BrokerError as error:  # the page needs two replies to say that this is a spare, and why it knows no more
            if question == self.topology:
                return await self.topology(request), 200
            if question != self.live:
                raise
            own = await self.live(request)
            own["region"].problem = str(error)
            return own, 200
        return msgspec.Raw(body), code

    def _owner(self, request: web.BaseRequest, region: str) -> Owner | None:
        """Whom to pass the question on to. While a region moves, two instances may each name the other."""
        return None if FORWARDED_TO in request.headers else self._controller.other_owner(region)

    async def status(self, request: web.BaseRequest) -> Status:
        controller, cluster = self._controller, self._controller.cluster
        found = await asyncio.gather(*(self._state_at_owner(request, one) for one in controller.statuses.values()))
        problem = controller.not_ready() or next((problem for _, problem in found if problem), None)
        identity, namespace = (cluster.identity, cluster.settings.namespace) if cluster else (None, None)
        return Status(problem is None, problem, [state for state, _ in found], identity, namespace)

    async def _state_at_owner(self, request: web.BaseRequest, status: RegionStatus) -> tuple[RegionState, str | None]:
        """Also why the owner is not ready, if it is another instance and says so."""
        name, own = status.region.name, _state_of(status, self._controller.instance)
        if owner := self._owner(request, name):
            try:
                reply = await forward(self._access, name, owner, URL(request.path), is_quick=True)
                theirs = msgspec.json.decode(reply.body, type=Status)
            except (BrokerError, msgspec.DecodeError) as error:
                own.problem = str(error)
            else:
                return next((state for state in theirs.regions if state.name == name), own), theirs.problem
        return own, None

    async def topology(self, request: web.BaseRequest) -> object:
        status = self._region(request)
        return msgspec.structs.asdict(status.region.topology) | {"poa_positions": status.poa_positions}

    async def live(self, request: web.BaseRequest) -> dict[str, Any]:
        status = self._region(request)
        name, history, overview = status.region.name, status.history, _NO_OVERVIEW
        if status.phase == "running":
            version = status.report, status.last_commit
            if name not in self._overviews or self._overviews[name][0] != version:
                self._overviews[name] = version, await self._ask(status, _overview_of)
            overview = self._overviews[name][1]
        return overview | {
            "region": _state_of(status, self._controller.instance),
            "windows": history.count,
            "not_ready": self._controller.not_ready(name),
            "replay_ended": status.replay_ended,
            "quiet_seconds": time.monotonic() - history.added_at,
            "history": list(history.points),
            "migrations": history.migrations(_MIGRATIONS_SHOWN),
        }

    async def datacenter(self, request: web.BaseRequest) -> object:
        name, status = _parameter(request, "name"), self._region(request)
        found, number = await self._ask(
            status, lambda state: (describe_datacenter(state, name), state.tree.index[name])
        )
        found.crowded_starts = status.history.crowded_starts(number)
        return found

    async def vehicle(self, request: web.BaseRequest) -> object:
        status, vehicle = self._region(request), _parameter(request, "id")

        def look_up(state: State) -> tuple[Explanation, list[tuple[int, int]]]:
            trips = [(slot, int(state.fleet.rows["id"][slot])) for slot in slots_of(state, vehicle)]
            return explain(state, vehicle), trips

        explanation, trips = await self._ask(status, look_up)
        for one, trip in zip((explanation, *explanation.others), trips, strict=True):
            one.story = status.history.story(*trip)
        return explanation

    async def find(self, request: web.BaseRequest) -> object:
        status, text = self._region(request), _parameter(request, "text")
        if not (found := await self._ask(status, lambda state: find_exactly(state, text))):
            vehicles = await self._ask(status, vehicle_names)
            found = await asyncio.to_thread(find_loosely, status.region.topology, vehicles, text)
        if not found:
            raise NotFoundError(f"region {status.region.name!r} has no vehicle, datacenter or PoA {text.strip()!r}")
        return found._asdict()

    async def preview(self, request: web.BaseRequest) -> object:
        status = self._region(request)
        try:
            action: Action = msgspec.convert({"capacity": None, **request.query, "time": None}, Action, strict=False)
        except msgspec.ValidationError as error:
            raise InputError(f"not an operator's event: {error}") from None
        pipeline = self._region_loop(status).pipeline

        def snapshot(state: State) -> list[Part]:
            return list(SnapshotWriter(state, pipeline.snapshot_writer.scenario).snapshot())

        async with self._previewing:
            return await asyncio.to_thread(preview, await self._ask(status, snapshot), pipeline.engine.state, action)

    def _check_namespace(self, request: web.BaseRequest) -> None:
        asked, cluster = request.query.get("namespace"), self._controller.cluster
        if cluster and asked not in (None, ours := cluster.settings.namespace):
            raise InputError(f"this controller runs in namespace {ours!r}, not {asked!r}; name another with --http")

    def _region(self, request: web.BaseRequest) -> RegionStatus:
        statuses = self._controller.statuses
        name = (
            next(iter(statuses))
            if len(statuses) == 1 and "region" not in request.query
            else request.query.get("region")
        )
        if name not in statuses:
            problem = "name a region" if name is None else f"there is no region {name!r}"
            raise NotFoundError(f"{problem}: this controller has {', '.join(statuses)}")
        return statuses[name]

    def _region_loop(self, status: RegionStatus) -> RegionLoop:
        supervisor = self._controller.supervisors.get(status.region.name)
        if status.phase != "running" or supervisor is None or supervisor.region_loop is None:
            raise BrokerError(f"region {status.region.name!r} is not running on this instance: it is {status.phase}")
        return supervisor.region_loop

    async def _ask(self, status: RegionStatus, question: Callable[[State], _Answer]) -> _Answer:
        async with self._turns[status.region.name]:
            region_loop = self._region_loop(status)
            return await region_loop.off_loop(lambda: question(region_loop.pipeline.engine.state))


def _overview_of(state: State) -> dict[str, object]:
    load = msgspec.Raw(msgspec.json.encode(loads(state)))
    return {"load": load, "vehicles": count_vehicles(state)}


def _state_of(status: RegionStatus, instance: str | None) -> RegionState:
    control = status.region.control
    return RegionState(
        name=status.region.name,
        phase=status.phase,
        problem=status.problem,
        policy=control.policy,
        period=control.period,
        lag_records=status.lag_records,
        lag_seconds=status.lag_seconds,
        report=status.report,
        drained=status.drained,
        capacity_changes=status.capacity_changes,
        dead_letters=status.dead_letters,
        warnings=list(status.warnings.values()),
        repairs=dict(status.repairs),
        scheduled=status.scheduled,
        agents=status.agents,
        crowded_starts=status.crowded_starts,
        worst_load=status.worst_load,
        worst_load_on=status.worst_load_on,
        availability=status.history.availability.periods() if status.report else [],
        sources=status.sources if status.report else {},
        unknown_vehicles=status.unknown_vehicles if status.report else 0,
        instance=instance,
    )


def _parameter(request: web.BaseRequest, name: str) -> str:
    if name not in request.query:
        raise InputError(f"the parameter {name!r} is missing")
    return request.query[name]
