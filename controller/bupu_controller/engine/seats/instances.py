"""At a window's close, start and retire the shared services' instances, and see who is left unserved."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bupu_controller.engine import reasons
from bupu_controller.engine.agents.known import AgentsState
from bupu_controller.engine.clock import Clock
from bupu_controller.engine.copies.table import CopyTable
from bupu_controller.engine.copies.violations import begin_counting
from bupu_controller.engine.ledger import RETIRED_CHAINS, STANDBYS, TARGETS, Ledger
from bupu_controller.engine.plan.main_chains import Times
from bupu_controller.engine.rollouts import Rollouts
from bupu_controller.engine.seats.seating import Seating
from bupu_controller.engine.slots import CURRENT, INSTANCE, RETIRED, TRIAL
from bupu_controller.engine.succession import Succession
from bupu_controller.engine.window.problem import WindowProblem
from bupu_controller.native.arrays import NOWHERE, Bools, Ints, distinct, is_in, whole_rows
from bupu_controller.native.text_columns import TextColumn
from bupu_controller.placement.seats.supply import OFFER, Demand, Supply
from bupu_controller.placement.seats.traffic import Traffic

_NONE: Ints = np.zeros(0, np.int64)
_NAME_LENGTH = 200
"""Of the service's part in an instance's name."""


class Instances:
    def __init__(
        self,
        copies: CopyTable,
        ledger: Ledger,
        seating: Seating,
        succession: Succession,
        rollouts: Rollouts,
        agents: AgentsState,
        clock: Clock,
        memory: dict[str, NDArray[Any]],
    ) -> None:
        self._fleet, self._model, self._ledger, self._seating = copies.fleet, copies.model, ledger, seating
        self._succession, self._rollouts, self._agents, self._clock = succession, rollouts, agents, clock
        self._memory, self._supplies = memory, dict[int, Supply]()
        self.dropped: Ints = _NONE
        """In this window: those that never ran, and are not wanted any more."""

    def plan(self, problem: WindowProblem, touched: Ints, now: float) -> Ints:
        """Before the policy is asked. Returns the touched chains, with the instances that begin or end."""
        ledger, new, self._supplies = self._ledger, [touched], {}
        self._room = np.minimum(problem.room.free + ledger.accounts[STANDBYS], problem.residual(1))
        self._room[
            [self._model.tree.index[name] for name in self._agents.failures.avoided() if name in self._model.tree.index]
        ] = 0
        self._stock = np.minimum(problem.room.resources, problem.residual_resources())
        for service in sorted(self._seating.services, key=lambda service: -self._model.demands.priority[service]):
            if self._model.services[service].seats:
                new += self._plan_service(service, self._contested(problem, service), now)
        for rollout, old in self._succession.twins:
            for slot in old[:, None]:
                self._succession.note_trials(rollout, twin := self._twin_of(int(slot[0]), rollout.wanted), slot)
                new.append(twin)
        return self._succession.set_aside(distinct(*new))

    def _contested(self, problem: WindowProblem, service: int) -> Bools:
        fleet, priority = self._fleet, self._model.demands.priority
        marks, slots = np.zeros(len(self._room) + 1, np.bool_), fleet.without_target(fleet.unplaced)
        slots = slots[(fleet.services(slots) != service) & (priority[fleet.services(slots)] >= priority[service])]
        slots = slots[(fleet.latest["phase"][slots] == CURRENT) & ~np.isin(slots, self._agents.queued)]
        if len(slots):
            chains = problem.chains(slots)
            marks[chains.path[(chains.units > 0) & (chains.units <= self._ledger.capacity[chains.path])]] = True
        return marks[:-1]

    def _room_for(self, service: int) -> Ints:
        """How many more of its instances each datacenter could hold."""
        units, amounts = self._seating.reach[service].units, self._model.resources.amounts[service]
        room = np.where(units > 0, self._room // np.maximum(units, 1), 0)
        for resource in np.flatnonzero(amounts).tolist():
            room = np.minimum(room, self._stock[:, resource] // amounts[resource])
        return np.maximum(room, 0)

    def _plan_service(self, service: int, is_contested: Bools, now: float) -> list[Ints]:
        fleet, seating, hall, failing = self._fleet, self._seating, self._seating.hall, self._agents.failures.chains
        slots = seating.instances[
            (fleet.services(seating.instances) == service) & ~fleet.rows["gone"][seating.instances]
        ]
        slots = slots[fleet.latest["phase"][slots] == CURRENT]
        is_failing = np.isin(slots, [slot for slot, chain in failing.items() if chain.in_a_row])
        is_wish = (fleet.rows["target"][slots] == NOWHERE) & ~is_failing & ~np.isin(slots, self._agents.queued)
        slots, wishes, offers = slots[~is_wish], slots[is_wish], np.zeros((~is_wish).sum(), OFFER)
        offers["host"] = np.where(is_failing[~is_wish], NOWHERE, fleet.rows["target"][slots])
        offers["poa"], offers["is_ready"] = fleet.rows["poa"][slots], seating.are_running(slots)
        offers["seats"], offers["taken"] = (
            hall.seats[name][slots] - hall.seats["guests"][slots] for name in ("seats", "taken")
        )
        demand, shelf = self._demand(service, is_contested), hall.shelf[service]
        supply = Supply(demand, self._model.routes, offers, self._room_for(service), hall.crossings[shelf])
        self._supplies[service], hosts = supply, supply.starts()
        started, stops = self._start(service, hosts, demand.reach.anchor[hosts]), slots[supply.stops()]
        runs = seating.are_running(stops)
        fleet.latest["phase"][stops[runs]], fleet.rows["reason"][stops[runs]] = RETIRED, reasons.SEATS

        coming = np.append(
            supply.zone_of_offers[~offers["is_ready"]], supply.zone_of(hosts, fleet.rows["poa"][started])
        )
        needy, wished = self._needy(service), supply.wishes()
        seating.move_down(
            service,
            supply.spare + np.bincount(supply.homes[fleet.rows["poa"][needy]] + 1, minlength=len(self._room) + 1)[1:],
            now,
        )
        seating.follow_instances(now, at_close=True)
        wished = np.append(wished, self._overlooked(service, supply, np.append(coming, supply.homes[wished])))
        kept, wished = _matched(supply.homes[fleet.rows["poa"][wishes]], supply.homes[wished], wished)
        self._drop(dropped := np.append(stops[~runs], wishes[~kept]))
        return [started, dropped, self._start(service, np.full(len(wished), NOWHERE), wished)]

    def _demand(self, service: int, is_contested: Bools) -> Demand:
        one, hall = self._model.services[service], self._seating.hall
        rollout, reach = self._rollouts.by_service[one.name], self._seating.reach[service]
        lead = self._model.control.period + self._agents.start_seconds().get(one.name, one.start_seconds)
        riders, traffic = hall.riders[hall.shelf[service]], Traffic.of(self._memory, one.name, len(is_contested))
        seats = rollout.versions[rollout.for_new].seats or 1
        return Demand(one, seats, reach, riders, traffic, lead, self._clock.seconds, is_contested)

    def _needy(self, service: int) -> Ints:
        """The riders that wait, or are to leave their instances."""
        seating, fleet = self._seating, self._fleet
        retired = seating.instances[fleet.latest["phase"][seating.instances] == RETIRED]
        slots = distinct(seating.waiting(), seating.riders_of(retired))
        return np.asarray(slots[fleet.services(slots) == service])

    def _overlooked(self, service: int, supply: Supply, coming: Ints) -> Ints:
        """A PoA in each zone whose riders find no seat, though the count says that they should."""
        poas = self._fleet.rows["poa"][self._needy(service)]
        poas = poas[(supply.homes[poas] != NOWHERE) & ~is_in(supply.homes[poas], coming)]
        return np.asarray(poas[np.unique(supply.homes[poas], return_index=True)[1]])

    def _twin_of(self, slot: int, version: int) -> Ints:
        """Beside it if there is room, and else wherever the policy finds some."""
        service, host, poa = self._fleet.rows[["demand", "host", "poa"]][slot].item()
        if self._room_for(service)[host] > 0:
            return self._start(service, np.array([host]), self._seating.reach[service].anchor[[host]], version)
        return self._start(service, np.array([NOWHERE]), np.array([poa]), version)

    def _start(self, service: int, hosts: Ints, poas: Ints, trial_of: int | None = None) -> Ints:
        """One with no host is a wish."""
        if not len(hosts):
            return _NONE
        fleet, name, units = self._fleet, self._model.service_names[service], self._seating.reach[service].units
        ids, fleet.last_id = fleet.last_id + 1 + np.arange(len(hosts)), fleet.last_id + len(hosts)
        slots = fleet.add(TextColumn.of([f"{name[:_NAME_LENGTH]}-{number}" for number in ids.tolist()]))
        rows, latest, placed = fleet.rows, fleet.latest[slots], hosts != NOWHERE
        latest["service"], latest["poa"], latest["kind"], latest["load"] = service, poas, INSTANCE, np.nan
        latest["version"] = self._rollouts.by_service[name].for_new if trial_of is None else trial_of
        whole_rows(fleet.latest)[slots] = whole_rows(latest)
        rows["id"][slots] = rows["chain"][slots] = ids
        rows["poa"][slots], rows["demand"][slots], rows["arrived_at"][slots] = poas, service, self._clock.end
        rows["cause"][slots] = reasons.SEATS if trial_of is None else reasons.REVISION
        rows["target"][slots], rows["units"][slots], hosts = hosts, units[hosts] * placed, hosts[placed]
        self._ledger.hold(TARGETS, hosts, units[hosts], np.full(len(hosts), service))
        self._room -= self._ledger.load(hosts, units[hosts])
        self._stock -= self._model.resources.load(hosts, np.full(len(hosts), service))
        self._seating.add(slots)
        return slots

    def _drop(self, slots: Ints) -> None:
        rows = self._fleet.rows
        self._fleet.withdraw_targets(slots[rows["target"][slots] != NOWHERE], self._ledger)
        rows["gone"][slots], self.dropped = True, np.append(self.dropped, slots)
        rows["cause"][slots] = np.where(
            np.isin(rows["cause"][slots], (reasons.FAILED, reasons.DOWN, reasons.DRAIN)),
            rows["cause"][slots],
            reasons.SEATS,
        )

    def settle(self, times: Times) -> None:
        """Once the plan is applied. A waiting rider counts from when a starting instance is due, or else from now."""
        fleet, seating, rows = self._fleet, self._seating, self._fleet.rows
        seating.follow_instances(times.now, at_close=True)
        slots = seating.instances[~rows["gone"][seating.instances]]
        starting = slots[(rows["host"][slots] != NOWHERE) & ~seating.are_running(slots)]
        starting = starting[fleet.latest["phase"][starting] != TRIAL]
        waiting = seating.waiting()
        is_covered = np.zeros(len(waiting), np.bool_)
        for service, supply in self._supplies.items():
            own, coming = (
                np.flatnonzero(fleet.services(waiting) == service),
                starting[fleet.services(starting) == service],
            )
            if len(own) and len(coming):
                zones = supply.zone_of(rows["host"][coming], rows["poa"][coming]).repeat(
                    np.minimum(seating.hall.seats["seats"][coming], len(own))
                )
                is_covered[own] = _matched(supply.homes[rows["poa"][waiting[own]]], zones, zones)[0]
        seating.unserved = waiting[~is_covered]
        begin_counting(rows, waiting, np.where(is_covered, times.due[fleet.services(waiting)], times.now))
        seating.cut_short = _NONE if times.are_answered else self._in_the_way(slots, starting)

    def _in_the_way(self, slots: Ints, starting: Ints) -> Ints:
        """Without acknowledgements, a drain or a cut in capacity is obeyed even if riders lose their seats."""
        fleet, ledger = self._fleet, self._ledger
        slots = slots[
            (fleet.latest["phase"][slots] == RETIRED) & ~is_in(fleet.services(slots), fleet.services(starting))
        ]
        is_overfull = ledger.used + ledger.accounts[RETIRED_CHAINS] > ledger.stretched()
        return np.asarray(slots[is_overfull[fleet.rows["host"][slots]]])


def _matched(ones: Ints, others: Ints, values: Ints) -> tuple[Bools, Ints]:
    """Pair equal numbers off, in their order. Marks the `ones` that have a partner, and gives the values of the
    `others` that have none.
    """

    def have_partners(own: Ints, theirs: Ints) -> Bools:
        order, theirs = np.argsort(own, kind="stable"), np.sort(theirs)
        ranks, marks = np.arange(len(own)) - own[order].searchsorted(own[order]), np.empty(len(own), np.bool_)
        marks[order] = ranks < theirs.searchsorted(own[order], "right") - theirs.searchsorted(own[order])
        return np.asarray(marks & (own != NOWHERE))

    return have_partners(ones, others), values[~have_partners(others, ones)]
